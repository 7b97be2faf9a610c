"""Smoothers: the states given all the data."""
