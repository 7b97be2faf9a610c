"""Tracking an unknown number of targets, each of which follows one model. `ssm.track` is the call."""
