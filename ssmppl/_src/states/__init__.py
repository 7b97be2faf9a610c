"""Methods for the states and the likelihood at fixed parameters."""
