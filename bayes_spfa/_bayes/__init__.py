"""The posterior, and the sampler. That, from ``sampling`` down to ``orbits``, knows no model: it takes any `Target`."""
