"""A model traced into programs whose sites are visible nodes. Nothing later calls the user's Python."""
