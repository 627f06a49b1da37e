"""A fit's tables on its domains."""

from __future__ import annotations

from functools import cached_property, partial
from itertools import combinations, compress

import numpy as np
import pandas as pd

from bayes_spfa._analysis.populations.domains import Pairs, correlations, fisher_z, pairwise, prmse
from bayes_spfa._analysis.populations.uncertainty import Estimates
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.labels import listing
from bayes_spfa._parts.domains.priors import DomainPriors
from bayes_spfa._results.populations import with_note, with_source
from bayes_spfa._results.results import Results
from bayes_spfa._view.ensemble import BOUNDS, LEVEL

_DRAWS = 1000
_UNLINKED = (
    "No chain of persons who took several domains links these two, so their correlation is not estimated."
)


class DomainResults(Results):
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
        self._needs_errors("domains")
        self._needs_domains("domains")
        estimates, draws = self._domain_correlations
        pairs, uncertainty = self._domain_pairs, self._uncertainty
        by_laplace = self.method == "laplace" and not uncertainty.has_design
        if by_laplace or uncertainty.uses_draws:
            bounds, freedom = self._ensemble.bounds(estimates, draws, level), np.inf
        else:
            bounds = np.vstack([estimates, np.tanh(self._fisher_z.interval(level)[:, 0])])
            freedom = self._fisher_z.freedom.item()
        table = pd.DataFrame(combinations(self.data.domains, 2), columns=["first", "second"])
        table[list(BOUNDS)] = np.where(pairs.are_linked, bounds, np.nan).T
        table = table.assign(pairwise=pairs.correlation, n=pairs.persons, flagged=pairs.contradict(estimates))
        with_source(table, uncertainty, np.full(len(table), freedom))
        table.attrs |= {"errors": "laplace"} if by_laplace else {}
        return with_note(table, ~pairs.are_linked, _UNLINKED)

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
        self._needs_plain_likelihood("subscores")
        self._needs_domains("subscores")
        view = self._ensemble.view
        by_itself, by_general, by_all = prmse(view).T
        return pd.DataFrame(
            {
                "domain": list(self.data.domains),
                "items": [len(items) for items in self.data.domains.values()],
                "with_general": DomainPriors(view.structure, view.tables).with_general,
                "prmse_own": by_itself,
                "prmse_general": by_general,
                "prmse_all": by_all,
                "adds_value": by_itself > by_general,
            }
        )

    @cached_property
    def _domain_correlations(self) -> tuple[Array, Array]:
        """The estimates, and the draws."""
        return self._ensemble.thinned(_DRAWS).values(partial(correlations, self._structure))

    @cached_property
    def _domain_pairs(self) -> Pairs:
        return pairwise(self._ensemble.view)

    @cached_property
    def _fisher_z(self) -> Estimates:
        return fisher_z(self._uncertainty, self._domain_correlations[0])

    @property
    def _domain_notes(self) -> list[str]:
        if not self._structure.specific_factors:
            return []
        names = (f"{first} with {second}" for first, second in combinations(self.data.domains, 2))
        if not (pairs := list(compress(names, self._domain_pairs.contradict(self._domain_correlations[0])))):
            return []
        return [
            f"One general ability does not give the correlation of {listing(pairs)}; see the column pairwise of "
            "domains(). Merge domains that go closely together, or fit fewer at a time."
        ]

    def _needs_domains(self, name: str) -> None:
        if not self._structure.specific_factors:
            raise InputError(f"{name} needs several domains. Name them with domains when reading the data.")
