"""Estimators: the methods of `ssm.maximize`."""
