"""Methods for the probability of a rare event. `ssm.rare_event` is the call."""
