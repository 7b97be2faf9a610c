"""The language that a model is written in, and its trace into a graph."""
