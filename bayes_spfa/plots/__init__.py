"""Plots of a fit, with Matplotlib. Most bear the name of the `Fit` method whose result they draw.

**What they return.** The axes that they drew on. That is one ``Axes`` for `classify`, `observed_association`,
`preknowledge`, `rushing`, `score_table` and `scores`, and for `latent_density` unless it draws groups. All others
return a flat array with one ``Axes`` for each panel, even if there is only one.
``numpy.ravel(axes)[0].figure`` is the figure in either case.

**Where they draw.** ``ax`` is None for a new pyplot figure; an empty ``Figure`` to size and fill, which needs no
display; or your own axes, one for each panel, of which the first then gets the legend and the notes.

**Overlays.** An argument called ``fits`` takes one fit, or a dictionary of named fits.

**Reading them.** Bands are pointwise, and need a fit with draws. Every panel of a fit that did not converge says so.
Contours enclose the densest 20, 50, 80 and 95% of the persons, and trends are local linear regressions over the middle
98% of the scores; both use the sampling weights. A note on the plot names whatever it leaves out, as when a scatter
shows a random 5,000 persons.

**Style.** The colours are Okabe and Ito's, for colour-blind readers, and lines differ in style too. Names are never
read as mathtext. For a script that Matplotlib's font lacks, set ``rcParams["font.family"]``.
"""

from bayes_spfa.plots._checks import checks, item_fit, residual_correlations
from bayes_spfa.plots._dependence import dependence
from bayes_spfa.plots._effort import effort
from bayes_spfa.plots._features import item_regression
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
    "effort",
    "groups",
    "information",
    "item_fit",
    "item_regression",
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
