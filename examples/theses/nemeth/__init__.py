"""Nemeth (2014): scores, particle MALA, and parameters that change."""
