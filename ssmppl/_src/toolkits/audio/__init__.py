"""Removing clicks and background noise from recordings."""
