"""A fit's scale: its population there, its anchors' drift, and its items for other fits and programs."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from bayes_spfa._analysis.items import parameters
from bayes_spfa._analysis.items.curves import FARTHEST
from bayes_spfa._analysis.items.drift import Drift, drift
from bayes_spfa._basics.errors import DataWarning, InputError, warn_user
from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._data.labels import listing
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import FACTORS, RESPONSES
from bayes_spfa._parts import allows_for_guesses
from bayes_spfa._parts.anchors import linking
from bayes_spfa._parts.anchors import matching as anchoring
from bayes_spfa._parts.anchors.calibration import base_relation, calibrated
from bayes_spfa._parts.anchors.part import Anchor, Anchors
from bayes_spfa._pml.projection import projected
from bayes_spfa._results import draws, mirt
from bayes_spfa._results.populations import PopulationResults, with_note
from bayes_spfa._results.results import add_note
from bayes_spfa._structure.batches import ROLES
from bayes_spfa._view.association import curve_rule
from bayes_spfa._view.ensemble import LEVEL, central_interval
from bayes_spfa._view.variables import variable_labels

_CURVE_DRAWS = 400
_WITHOUT_DESIGN = (
    "The link error ignores the design effect of the earlier sample's weights and clusters. Anchors from its bootstrap "
    "include that."
)


class ScaleResults(PopulationResults):
    def population(self, level: float = LEVEL) -> pd.DataFrame:
        """The mean and the SD of each factor in the population, on the fit's scale.

        Without ``anchors`` they are 0 and 1, as that defines the scale. `eta2` and `correlation` give the relation.

        Parameters
        ----------
        level : float
            Of the intervals. A penalized fit has them too.

        Returns
        -------
        pandas.DataFrame
            A row per ``factor``: ``mean`` and ``sd``, each with its ``_se``, ``_lower`` and ``_upper``. These include
            the ``_link_se``, which comes from the anchors' own calibration; and ``anchors``, their number.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> frame, columns = bs.simulate(900, 8), {"responses": "y_*", "times": "t_*"}
        >>> first = bs.Model(bs.read_data(frame, **columns), family="baseline").fit()
        >>> able = bs.read_data(frame[frame["true_ability"] > -0.5], **columns)
        >>> bool(bs.Model(able, anchors=first).fit().population()["mean"][0] > 0.3)
        True
        """
        central_interval(np.zeros(1), level)  # it checks the level
        structure, (values, sampling, link) = self._ensemble.structure, self._population_values
        errors = np.hypot(sampling, link)
        reach = errors * stats.t.ppf((1 + level) / 2, self._design.freedom)
        columns = {
            "factor": [own.name for own in structure.factors],
            "mean": values[:, 0],
            "sd": values[:, 1],
        }
        for k, name in enumerate(("mean", "sd")):
            ends = {"se": errors, "link_se": link, "lower": values - reach, "upper": values + reach}
            columns |= {f"{name}_{end}": own[:, k] for end, own in ends.items()}
        table = pd.DataFrame(columns).assign(
            anchors=[len(structure.anchored(own.kind)) for own in structure.factors]
        )
        caveats = " ".join(anchors.caveats if (anchors := Anchors.of(structure)) else ())
        return with_note(table, table["anchors"].to_numpy() * len(caveats) > 0, caveats)

    def drift(self) -> pd.DataFrame:
        """Whether each anchor still works as it did, at the same level of its factor.

        It is tested against its fixed curve, allowing for that curve's calibration error. A change
        that all anchors share cannot be told from a change of the population.

        Returns
        -------
        pandas.DataFrame
            A row per anchored ``variable`` (``ITEM:response`` or ``ITEM:time``). ``rmsd`` and ``mean_difference``
            are of its curve in these data less the fixed one: in shares of the top score, where above 0 is easier
            now, or in natural logs of the time. ``flagged`` needs an ``rmsd`` of 0.05 for a response or 0.10 for a
            time, and a ``p_value`` that passes at a false discovery rate of 5%. With ``n`` below 10 they are NaN.
        """
        if not Anchors.of(self._ensemble.structure):
            raise InputError("drift needs anchors. Give Model an earlier fit with anchors.")
        table, labels = pd.DataFrame(self._drift), variable_labels(self._ensemble.structure)
        return table.assign(variable=[labels[k] for k in table["variable"]])

    def to_mirt(self) -> pd.DataFrame:
        """The responses' parameters, as the R package mirt names them in ``coef(simplify = TRUE)``.

        A spline is replaced by the nearest 2PL or nominal item, which ``attrs["note"]`` then says. An item is stated
        for the codes in its ``column``. That is the file's own if it holds the responses as they were fitted.
        After a key, missing codes, a preset, testlets and the like it is one of `mirt_responses`, with a warning.

        Returns
        -------
        pandas.DataFrame
            A row per ``item``, with its ``column`` and its ``itemtype``: ``a1``, ``d``, ``g`` and ``u`` for two
            categories, and otherwise ``a1``, ``ak0``, … and ``d0``, …, or for a graded item ``a1`` and ``d1``, ….
            ``rmsd`` is how far that item's chances are from the fit's, over a standard normal ability. If some column's
            codes fall as the score rises, ``reversed`` marks those.

        Notes
        -----
        In R, once the table is written to ``mirt.csv``, and with those columns in ``responses.csv``:

            bank <- read.csv("mirt.csv", row.names = "column")
            responses <- read.csv("responses.csv", check.names = FALSE)[rownames(bank)]
            pars <- mirt(responses, 1, itemtype = bank$itemtype, pars = "values")
            given <- pars$name %in% names(bank)
            pars$value[given] <- data.matrix(bank)[cbind(pars$item[given], pars$name[given])]
            model <- mirt(responses, 1, itemtype = bank$itemtype, pars = pars, TOL = NaN)

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*")
        >>> list(bs.Model(data, family="baseline").fit().to_mirt().columns[:4])
        ['item', 'column', 'itemtype', 'a1']
        """
        self._needs("to_mirt", RESPONSES)
        table = mirt.item_table(
            self.data, parameters.nearest_parametric(self._ensemble.structure, self._curve_point)
        )
        if notes := mirt.obstacles(self.data):
            warn_user(" ".join(notes), DataWarning)
        if (worst := table["rmsd"].max()) > 1e-6:
            notes.append(
                f"These are the nearest parametric items. Their chances are off by up to {worst:.3f}."
            )
        return add_note(table, *notes)

    def mirt_responses(self) -> pd.DataFrame:
        """The fitted responses, for mirt to score with the items of `to_mirt`.

        Returns
        -------
        pandas.DataFrame
            A row per person, and for each item the ``column`` that `to_mirt` names, with categories numbered from 0.
        """
        self._needs("mirt_responses", RESPONSES)
        return mirt.scored_responses(self.data)

    def _span(self, reach: float, *axes: int) -> tuple[float, float]:
        """The stretch of the scale within so many SDs of the population's means, as far as curves are given."""
        means, sds = np.transpose(
            [self._ensemble.structure.location(self._ensemble.point, own) for own in axes]
        )
        return max((means - reach * sds).min(), -FARTHEST), min((means + reach * sds).max(), FARTHEST)

    @cached_property
    def _curve_point(self) -> Array:
        """Coefficients whose curves are the fit's estimates, as nearly as one set can give a posterior's."""
        structure, point = self._ensemble.structure, self._ensemble.point
        if self._ensemble.estimate is not None or structure.latent.OWN_SCALE:
            return point

        def nodes_of(draw: Array, kind: int) -> Rule:
            return curve_rule(structure, draw, kind, structure.node_points(point, kind))

        with using_threads():
            return projected(self._refit, self._ensemble.thinned(_CURVE_DRAWS).draws, nodes_of)

    @cached_property
    def _links(self) -> dict[int, linking.Link]:
        structure, point, sample = self._ensemble.structure, self._ensemble.point, self._ensemble.sample
        return {kind: linking.Link.of(structure, point, sample, kind) for kind in structure.populations}

    @cached_property
    def _population_values(self) -> tuple[Array, Array, Array]:
        """The means and SDs, their sampling errors and their link errors: each (factors, 2)."""
        structure, point = self._ensemble.structure, self._ensemble.point

        def statistic(coefficients: Array) -> Array:
            return np.ravel([structure.location(coefficients, own.axis) for own in structure.factors])[None]

        values, errors = statistic(point), np.zeros(2 * len(structure.factors))
        if Anchors.of(structure):
            direct = self._composition.of_whole() if allows_for_guesses(structure) else None
            values, spread = self._values(statistic, [self._design.deviations_by_group], direct)
            errors = self._estimates(values, spread, np.array([self._design.freedom])).errors
        return (
            values.reshape(-1, 2),
            errors.reshape(-1, 2),
            linking.population_errors(structure, point, self._links),
        )

    @cached_property
    def _drift(self) -> list[Drift]:
        with using_threads():
            return list(drift(self._ensemble.view, self._design, self._links))

    @property
    def _anchor_notes(self) -> list[str]:
        structure = self._ensemble.structure
        if not Anchors.of(structure):
            return []
        found = [
            f"No {ROLES[kind]} are anchored, so {FACTORS[kind]} is standard normal in this population, and cannot be "
            "compared with another's."
            for kind in structure.kinds
            if kind not in structure.populations
        ]
        if drifted := list((table := self.drift())["variable"][table["flagged"]]):
            found.append(
                f"The anchors {listing(drifted)} have drifted, and bend the scale. See drift(), and release them with "
                "anchors_except."
            )
        return found

    def _as_anchors(self, data: Data, source: str) -> Anchors:
        """Its variables, for a model of those data. Those that differ between groups have no curve to give."""
        structure = self._ensemble.structure
        if structure.latent.OWN_SCALE:
            raise InputError(
                f'{source} has the latent family "mixture", whose factors are not normal. Fit another.'
            )
        point, recipe = self._curve_point, self.data.recipe
        own = [anchor for kind in structure.kinds for anchor in calibrated(structure, point, recipe, kind)]
        kept = [anchor for kind in structure.kinds for anchor in structure.anchored(kind).values()]
        latent = structure.family["latent"] if structure.is_joint else "copula"
        caveats = [*(anchors.caveats if (anchors := Anchors.of(structure)) else ())]
        caveats += [_WITHOUT_DESIGN] * (bool(own) and self._has_design and self.method != "bootstrap")

        def of(variables: list[Anchor]) -> Anchors:
            found = Anchors(source, tuple(variables), structure.kinds, latent, tuple(dict.fromkeys(caveats)))
            return anchoring.renamed(
                replace(found, **base_relation(structure, self._ensemble.point)), data, self.data.recipe
            )

        anchoring.matched(of(kept + own), data)  # before the errors, which take the time
        domains = self.data.domains.values()
        by_domain = (of([a for a in own if a.name in names]).of_kind(RESPONSES) for names in domains)
        if sum(not each.keys().isdisjoint(data.response_items) for each in by_domain) > 1:
            raise InputError(
                f"The data's items belong to several domains of {source}, each with a scale of its own. Read one "
                "domain's items at a time."
            )
        return of(
            kept + [replace(each, errors=self._calibration_errors[each.kind, each.name]) for each in own]
        )

    @cached_property
    def _calibration_errors(self) -> dict[tuple[int, str], Array]:
        """From the fit's draws or, if it has none, from Laplace draws."""
        ensemble = self._ensemble.thinned(linking.DRAWS)
        found: dict[tuple[int, str], Array] = {}
        structure, drawn = ensemble.structure, ensemble.draws
        if not ensemble.has_draws:
            drawn = draws.laplace(self._refit, self._chosen_smoothing, linking.DRAWS, 0).coefficients[0]
        with using_threads():
            for kind in structure.kinds:
                errors = linking.calibration_errors(structure, ensemble.point, drawn, ensemble.sample, kind)
                found |= {(kind, name): own for name, own in zip(structure.names(kind), errors, strict=True)}
        return found
