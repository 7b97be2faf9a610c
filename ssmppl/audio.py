"""Removing clicks and background noise from recordings."""

from ssmppl._src.toolkits.audio.restoring import Restorer, restore, restore_file

__all__ = ["Restorer", "restore", "restore_file"]
