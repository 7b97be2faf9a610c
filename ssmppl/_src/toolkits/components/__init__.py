"""Ready-made parts of models, written in the public language. They add up with `+`."""
