"""Methods for the parameters."""
