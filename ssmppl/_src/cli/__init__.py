"""The `ssmppl` command."""
