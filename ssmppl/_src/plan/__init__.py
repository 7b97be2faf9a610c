"""Choosing a filter and a starting point. Choices depend on the seed, never on timings."""
