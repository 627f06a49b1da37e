"""A PyMC model that prints each prior by name, with what it implies in the units of `Fit.items`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from bayes_spfa._analysis.populations.statistics import PopulationStatistics
from bayes_spfa._analysis.quantities import Quantities, Reported
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import RESPONSES, TIMES, Items
from bayes_spfa._families.borrowing import Population
from bayes_spfa._families.hyperprior import SDS
from bayes_spfa._families.pool import Pool
from bayes_spfa._families.priors import Prior
from bayes_spfa._families.space import Space
from bayes_spfa._pymc import pm
from bayes_spfa._view.view import View

_DRAWS = 200
_OF_ITEMS = {
    RESPONSES: ("difficulty", "discrimination"),
    TIMES: ("typical_time", "time_discrimination", "time_residual_sd"),
}
#: By a family's label: the name of its prior, and the quantities that show it.
_OF_OTHERS = {
    "copula": ("SplineCopula", ("correlation", "eta2")),
    "latent": ("FactorRelation", ("correlation", "eta2")),
    "rasch_coefficients": ("RaschItems", _OF_ITEMS[RESPONSES]),
    "pacing_coefficients": ("PacingLoadings", ("pacing_loading",)),
    "pacing_link": ("PacingRelation", ("pacing_correlation",)),
    "pacing_shifts": ("PacingEffects", ("pacing_mean", "pacing_slope")),
    "domain_links": ("DomainRelations", ("domain_correlation",)),
    "domain_shifts": ("DomainEffects", ()),
    "group_coefficients": (
        "GroupDifferences",
        ("ability_mean", "ability_sd", "slowness_mean", "slowness_sd"),
    ),
    "slopes": ("LatentRegression", ("ability_slope", "slowness_slope")),
}


def named(family: Space) -> tuple[str, tuple[str, ...]]:
    """The name of its prior, and the quantities that show it."""
    if isinstance(family, Items):
        return ("TimeCurves" if family.kind == TIMES else "ResponseCurves"), _OF_ITEMS[family.kind]
    if isinstance(family, Pool):
        kind = next(iter(family.layers)).kind
        return ("TypicalTime" if kind == TIMES else "TypicalResponse"), _OF_ITEMS[kind]
    return _OF_OTHERS.get(family.label, ("Population" if isinstance(family, Population) else "Gaussian", ()))


class ReadableModel(pm.Model):  # type: ignore[name-defined]
    """It differs from its base class only in how it prints."""

    def describe_by(self, posterior: Posterior, reported: Reported) -> None:
        self._implied: Callable[[], dict[str, str]] = cache(lambda: dict(_implied(posterior, reported)))
        self._in_latex, self.str_repr = self.str_repr, self._text  # type: ignore[has-type]
        del self._repr_latex_  # so that a notebook shows the text

    def __repr__(self) -> str:
        return self._text()

    def _text(self, formatting: str = "plain", include_params: bool = True) -> str:
        if formatting != "plain":
            return str(self._in_latex(formatting=formatting, include_params=include_params))
        lines = [
            f"{rv.name} ~ {self._implied()[rv.name]}"
            if has_own_prior(rv) or rv.name == SDS
            else pm.printing.str_for_dist(rv)
            for rv in (*self.free_RVs, *self.observed_RVs)
        ]
        lines += [f"{potential.name} ~ Potential" for potential in self.potentials]
        lines += [f"Derived: {', '.join(tensor.name for tensor in self.deterministics)}"]
        return "\n".join(
            [*lines, "Ranges hold 90% of a prior, with the other variables at the penalized estimate."]
        )


def has_own_prior(rv: Any) -> bool:
    """Whether a random variable's distribution is one of the package's."""
    return getattr(rv.owner.op, "is_bayes_spfa_prior", False)


def _implied(posterior: Posterior, reported: Reported) -> Iterator[tuple[str, str]]:
    structure, rng, hyperprior = posterior.structure, np.random.default_rng(0), posterior.hyperprior
    sds = np.exp([hyperprior.draw(rng) for _ in range(10 * _DRAWS)])
    yield SDS, f"Gamma({', '.join(map(_range, hyperprior.parameters, sds.T))})"
    with using_threads(), np.errstate(all="ignore"):
        of_parts = reported.of_parts(PopulationStatistics(View(structure, posterior.start, posterior.sample)))
        quantities = [*reported.differentiable(), *of_parts]
        for prior in posterior.priors:
            (title, shown), pool = named(prior.family), structure.layers.get(prior.family, [None])[0]
            draws = np.array([_varied(posterior, prior, rng) for _ in range(_DRAWS)])
            ranges = [
                text for batch in quantities for text in _ranges(batch, shown, draws, prior.family, reported)
            ]
            ranges = ranges or [_range("coefficients", structure.of_family(prior.family, draws))]
            yield prior.name, f"{title}({f'around {pool.label}: ' if pool else ''}{', '.join(ranges)})"


def _varied(posterior: Posterior, prior: Prior, rng: np.random.Generator) -> Array:
    """The estimate, with one family drawn from its prior. A pool's items all become its typical one."""
    structure, family, coefficients = posterior.structure, prior.family, posterior.start.copy()
    shared = structure.of_family(family, coefficients - structure.deviations(coefficients))
    values = prior.draw(rng, np.zeros(len(prior.random)), shared if family in structure.layers else 0.0)
    coefficients[structure.place(family)] = (
        values if prior.OF_COEFFICIENTS else prior.map.forward(values)[0]
    ).ravel()
    for other in posterior.priors:
        if isinstance(family, Pool) and (layer := family.layers.get(other.family)):  # type: ignore[call-overload]
            coefficients[structure.place(other.family)] = other.gaussian.mean.ravel() + layer.means(values[0])
    return coefficients


def _ranges(
    quantities: Quantities, shown: tuple[str, ...], draws: Array, family: Space, reported: Reported
) -> Iterator[str]:
    if not set(shown).isdisjoint(quantities.dims):
        for name, values in zip(
            quantities.dims, zip(*map(quantities.compute, draws), strict=True), strict=True
        ):
            of_family = np.isin(reported.items, family.names) if isinstance(family, Items) else Ellipsis
            if name in shown:
                yield _range(name, np.array(values)[:, of_family]) + " s" * (name == "typical_time")


def _range(name: str, values: Array) -> str:
    low, high = (
        f"{end:z.2f}" if abs(end) < 10 else f"{end:.0f}" for end in np.nanquantile(values, [0.05, 0.95])
    )
    return f"{name} {low} to {high}"
