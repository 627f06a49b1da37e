"""The result of every method, and its forms in ArviZ and on disk."""

from bayes_spfa._fit.fit import Fit

__all__ = ["Fit"]
