"""Filters: ways to compute or estimate a model's likelihood and its states row by row."""
