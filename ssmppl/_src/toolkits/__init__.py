"""Ready-made parts of models, and the toolkits for special tasks, each with its own call and result."""
