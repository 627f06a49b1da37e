"""The marginal likelihood, for any model given as tables on a quadrature grid."""

from bayes_spfa._likelihood.marginal import Likelihood
from bayes_spfa._likelihood.posteriors import Nodes, Posteriors
from bayes_spfa._likelihood.reading import Reading
from bayes_spfa._likelihood.sample import Sample
from bayes_spfa._likelihood.slots import Slots

__all__ = ["Likelihood", "Nodes", "Posteriors", "Reading", "Sample", "Slots"]
