"""Ready pieces of models, and the special tasks, each with its own call and result."""
