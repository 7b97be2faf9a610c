"""The functions and decorators that a model is written with, such as `ssm.sample`. The code calls them "words"."""
