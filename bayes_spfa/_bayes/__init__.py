"""Priors, transforms, the PyMC model and sampling.

Only ``ops`` and ``graph`` import PyMC or PyTensor, and they are imported when first needed, so that penalized fits
start quickly. The sampler, from ``sampling`` down to ``orbits``, knows no model: it takes any `Target`.
"""
