"""Transitions in continuous time, which are rewritten in the language's own words as they are traced."""
