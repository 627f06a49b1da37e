"""Plots of a fit. Most bear the name of the `Fit` method whose result they draw.

Every function takes ``ax`` and returns the axes it drew on: one ``Axes``, or a flat array of them for a plot
with panels. ``ax`` is None for a new pyplot figure, an empty ``Figure`` to size and fill, or your own axes,
one per panel. An argument called ``fits`` takes one fit, or a dictionary of named fits to overlay.
"""

from bayes_spfa.plots._checks import checks, item_fit, residual_correlations
from bayes_spfa.plots._dependence import dependence
from bayes_spfa.plots._groups import dif, groups
from bayes_spfa.plots._items import information, response_curves, time_curves, times_by_ability
from bayes_spfa.plots._methods import compare_methods, risks
from bayes_spfa.plots._pacing import pacing
from bayes_spfa.plots._persons import latent_density, observed_association, precision, scores
from bayes_spfa.plots._programme import classify, drift, preknowledge, rushing, score_table, testing_time

__all__ = [
    "checks",
    "classify",
    "compare_methods",
    "dependence",
    "dif",
    "drift",
    "groups",
    "information",
    "item_fit",
    "latent_density",
    "observed_association",
    "pacing",
    "precision",
    "preknowledge",
    "residual_correlations",
    "response_curves",
    "risks",
    "rushing",
    "score_table",
    "scores",
    "testing_time",
    "time_curves",
    "times_by_ability",
]
