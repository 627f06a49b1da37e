"""A fit's tables on its domains."""

from __future__ import annotations

from functools import cached_property, partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform

from bayes_spfa._analysis.populations import domains
from bayes_spfa._analysis.populations.survey import Linearisation
from bayes_spfa._analysis.populations.uncertainty import Estimates, Spread
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.labels import listing
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._parts.domains.priors import DomainPriors
from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._pml.subsample import subsample
from bayes_spfa._results.populations import PopulationResults, with_note
from bayes_spfa._view.ensemble import BOUNDS, LEVEL

#: Lanczos steps. The correlations lie along the directions that lose most information, which are found first.
_CURVATURE_STEPS = 100
_DRAWS = 1000
_UNLINKED = (
    "No chain of persons who took several domains links these two, so their correlation is not estimated."
)


def _are_linked(pairs: pd.DataFrame) -> Array:
    """Whether persons link each pair of domains, directly or through others."""
    _, components = connected_components(squareform(pairs["n"].to_numpy()) > 0)
    first, second = np.triu_indices(len(components), 1)
    return components[first] == components[second]


class DomainResults(PopulationResults):
    def domains(self, level: float = LEVEL) -> pd.DataFrame:
        """The latent correlations of the domains' abilities, in the whole population.

        The model takes each to be the product of the two domains' correlations with the general ability, apart from
        what groups and covariates add. That is a restriction from four domains on, and it allows no negative one.

        Parameters
        ----------
        level : float
            Of the intervals. A penalized fit has them too, and they respect a survey's design.

        Returns
        -------
        pandas.DataFrame
            A row per pair: ``first``, ``second``, ``estimate``, ``lower`` and ``upper``. ``pairwise`` is the
            correlation that the pair's responses give by themselves, free of that restriction, among the ``n``
            persons who have both. ``flagged`` is True if it differs clearly, and by at least 0.05.
            ``attrs["errors"]`` says where the intervals come from.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> frame = bs.simulate(500, 12, domains=2)
        >>> data = bs.read_data(frame, responses="y_*", times="t_*", domains=frame.attrs["domains"])
        >>> bs.Model(data, family="baseline").fit().domains()[["first", "second"]].to_numpy().tolist()
        [['A', 'B']]
        """
        self._needs_domains("domains")
        (estimates, draws), pairs = self._correlation_values, self._pair_table
        by_laplace = self.method == "laplace" and not self._has_design
        if by_laplace or self._error_source in ("bootstrap", "posterior"):
            bounds, freedom = self._ensemble.bounds(estimates, draws, level), np.inf
        else:
            bounds = np.vstack([estimates, np.tanh(self._fisher_z.interval(level)[:, 0])])
            freedom = self._fisher_z.freedom.item()
        table = pd.concat(
            [pairs.iloc[:, :2], pd.DataFrame(bounds.T, columns=BOUNDS), pairs.iloc[:, 2:]], axis=1
        )
        table = self._with_source(table, np.full(len(table), freedom))
        table.attrs |= {"errors": "laplace"} if by_laplace else {}
        joined = _are_linked(pairs)
        table.loc[~joined, list(BOUNDS)] = np.nan
        return with_note(table, ~joined, _UNLINKED)

    def subscores(self) -> pd.DataFrame:
        """Whether each domain's score tells more about its ability than the general score does (Haberman, 2008).

        Returns
        -------
        pandas.DataFrame
            A row per ``domain``, with its number of ``items`` and its correlation ``with_general`` ability. The three
            PRMSEs are the shares of its variance that are predicted, among the persons who took it and without their
            times: ``prmse_own`` by its own responses, ``prmse_general`` by the general score, and ``prmse_all`` by all
            responses, as in `scores`. ``adds_value`` is True if the first exceeds the second.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> frame = bs.simulate(500, 12, domains=2)
        >>> data = bs.read_data(frame, responses="y_*", times="t_*", domains=frame.attrs["domains"])
        >>> bs.Model(data, family="baseline").fit().subscores()["items"].tolist()
        [6, 6]
        """
        self._needs_domains("subscores")
        structure, point = self._ensemble.structure, self._ensemble.point
        with using_threads():
            own, general, both = domains.prmse(structure, point, subsample(self._ensemble.sample)).T
        return pd.DataFrame(
            {
                "domain": list(self.data.domains),
                "items": [len(items) for items in self.data.domains.values()],
                "with_general": DomainPriors(structure, structure.latent_tables(point)).with_general,
                "prmse_own": own,
                "prmse_general": general,
                "prmse_all": both,
                "adds_value": own > general,
            }
        )

    @cached_property
    def _correlation_values(self) -> tuple[Array, Array]:
        return self._ensemble.thinned(_DRAWS).values(partial(domains.correlations, self._ensemble.structure))

    @cached_property
    def _pair_table(self) -> pd.DataFrame:
        ensemble = self._ensemble
        with using_threads():
            found = domains.pairs(ensemble.structure, ensemble.point, sample := subsample(ensemble.sample))
        if sample is not ensemble.sample:
            taken = [
                ensemble.sample.measuring(each).responses.per_person
                for each in ensemble.structure.specific_factors
            ]
            both = (ensemble.sample.weights * first * second for first, second in combinations(taken, 2))
            found = found._replace(persons=np.array(list(map(np.count_nonzero, both))))
        table = pd.DataFrame(combinations(self.data.domains, 2), columns=["first", "second"])
        flagged = found.contradict(self._correlation_values[0])
        return table.assign(pairwise=found.correlation, n=found.persons, flagged=flagged)

    @cached_property
    def _fisher_z(self) -> Estimates:
        """A correlation's error depends on those of the items' slopes, so here the curves are not held."""
        refit, design = self._refit, self._design

        def statistic(coefficients: Array) -> Array:
            return np.arctanh(domains.correlations(refit.structure, coefficients))[None]

        with using_threads():
            curvature = Curvature(refit.objective(), refit.start, _CURVATURE_STEPS)
            covariances = Linearisation(refit, curvature).covariances(statistic, [design.deviations_by_group])
        estimates = np.arctanh(self._correlation_values[0])[None]
        return self._estimates(estimates, Spread(covariances=covariances), np.array([design.freedom]))

    @property
    def _domain_notes(self) -> list[str]:
        if not self._ensemble.structure.specific_factors or not (table := self._pair_table)["flagged"].any():
            return []
        pairs = [f"{row.first} with {row.second}" for row in table[table["flagged"]].itertuples()]
        return [
            f"One general ability does not give the correlation of {listing(pairs)}; see the column pairwise of "
            "domains(). Merge domains that go closely together, or fit fewer at a time."
        ]

    def _needs_domains(self, name: str) -> None:
        if not self._ensemble.structure.specific_factors:
            raise InputError(f"{name} needs several domains. Name them with domains when reading the data.")
