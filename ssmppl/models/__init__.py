"""Models from the literature, in the public language. Import each from its own module."""
