"""Transitions in continuous time, which are rewritten in the language's primitives as they are traced."""
