"""Samplers: ways to draw the parameters from their posterior."""
