"""The PyMC model, and sampling from what a user has made of it.

Only this package imports PyMC and PyTensor. It is imported when first needed, so that other fits start quickly.
"""

from bayes_spfa._bayes.compat import quiet_import

pm = quiet_import("pymc")
