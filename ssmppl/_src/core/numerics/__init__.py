"""Numerical atoms. Nothing here knows about models."""
