"""Smoothers: ways to find the states given all of the data."""
