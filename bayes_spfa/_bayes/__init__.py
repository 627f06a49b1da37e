"""Priors, transforms, the PyMC model and sampling.

Only ``ops``, ``graph``, ``density`` and ``nuts`` import PyMC or its companions, and they are imported when
first needed, so that penalized fits start quickly.
"""
