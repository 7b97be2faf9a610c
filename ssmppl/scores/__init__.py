"""Gradients of the log-likelihood."""

from ssmppl.scores.kernel import Kernel

__all__ = ["Kernel"]
