"""A fit's scale: its population there, its anchors' drift, and its items for other fits and programs."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from bayes_spfa._analysis.items.curves import FARTHEST
from bayes_spfa._analysis.items.drift import Drift, drift
from bayes_spfa._analysis.items.parameters import nearest_parametric
from bayes_spfa._analysis.populations.statistics import PopulationStatistics
from bayes_spfa._basics.errors import DataWarning, InputError, warn_user
from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._data.labels import listing
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import FACTORS, RESPONSES
from bayes_spfa._parts.anchors import linking
from bayes_spfa._parts.anchors.calibration import base_relation, calibrated
from bayes_spfa._parts.anchors.matching import matched, renamed
from bayes_spfa._parts.anchors.part import Anchor, Anchors
from bayes_spfa._pml.projection import projected
from bayes_spfa._results import draws, mirt
from bayes_spfa._results.populations import with_note
from bayes_spfa._results.results import Results, add_note
from bayes_spfa._structure.batches import ROLES
from bayes_spfa._view.association import curve_rule
from bayes_spfa._view.ensemble import LEVEL, checked_level
from bayes_spfa._view.variables import variable_labels

_CURVE_DRAWS = 400


class ScaleResults(Results):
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
        structure, share = self._structure, (1 + checked_level(level)) / 2
        values, sampling, link = self._locations
        errors = np.hypot(sampling, link)
        reach = errors * stats.t.ppf(share, self._uncertainty.design.freedom)
        table = pd.DataFrame({"factor": [factor.name for factor in structure.factors]})
        table[["mean", "sd"]] = values
        numbers = {"se": errors, "link_se": link, "lower": values - reach, "upper": values + reach}
        for k, moment in enumerate(("mean", "sd")):
            table = table.assign(**{f"{moment}_{name}": array[:, k] for name, array in numbers.items()})
        table["anchors"] = [len(structure.anchored(factor.kind)) for factor in structure.factors]
        caveats = " ".join(anchors.caveats if (anchors := Anchors.of(structure)) else ())
        return with_note(table, (table["anchors"].to_numpy() > 0) & bool(caveats), caveats)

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
        self._needs_plain_model("drift")
        if not Anchors.of(self._structure):
            raise InputError("drift needs anchors. Give Model an earlier fit with anchors.")
        table, labels = pd.DataFrame(self._drift), variable_labels(self._structure)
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
        table = mirt.item_table(self.data, nearest_parametric(self._structure, self._curve_point))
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
        means, sds = np.transpose([self._structure.location(self._ensemble.point, axis) for axis in axes])
        return max((means - reach * sds).min(), -FARTHEST), min((means + reach * sds).max(), FARTHEST)

    @cached_property
    def _curve_point(self) -> Array:
        """Coefficients whose curves are the fit's estimates, as nearly as one set can give a posterior's."""
        structure, point = self._structure, self._ensemble.point
        if self._ensemble.estimate is not None or structure.latent.OWN_SCALE:
            return point

        def nodes_of(draw: Array, kind: int) -> Rule:
            return curve_rule(structure, draw, kind, structure.node_points(point, kind))

        with using_threads():
            return projected(self._refit, self._ensemble.thinned(_CURVE_DRAWS).draws, nodes_of)

    @cached_property
    def _links(self) -> dict[int, linking.Link]:
        return {kind: linking.Link.of(self._ensemble.view, kind) for kind in self._structure.populations}

    @cached_property
    def _locations(self) -> tuple[Array, Array, Array]:
        """The means and SDs, their sampling errors and their link errors, all (factors, 2)."""
        view, uncertainty = self._ensemble.view, self._uncertainty
        statistic = PopulationStatistics(view).of_whole()
        values = statistic.function(view.coefficients)
        errors = np.zeros(values.shape)
        if Anchors.of(view.structure):
            self._needs_errors("population")
            estimates = uncertainty.estimates(uncertainty.spread(statistic), uncertainty.design.freedom)
            values, errors = estimates.values, estimates.errors
        return values.reshape(-1, 2), errors.reshape(-1, 2), linking.population_errors(view, self._links)

    @cached_property
    def _drift(self) -> list[Drift]:
        with using_threads():
            return list(drift(self._ensemble.view, self._uncertainty.design, self._links))

    @property
    def _anchor_notes(self) -> list[str]:
        structure = self._structure
        if not Anchors.of(structure):
            return []
        notes = [
            f"No {ROLES[kind]} are anchored, so {FACTORS[kind]} is standard normal in this population, and cannot be "
            "compared with another's."
            for kind in structure.kinds
            if kind not in structure.populations
        ]
        if not self._extension and (drifted := list((table := self.drift())["variable"][table["flagged"]])):
            notes.append(
                f"The anchors {listing(drifted)} have drifted, and bend the scale. See drift(), and release them with "
                "anchors_except."
            )
        return notes

    def _as_anchors(self, data: Data, source: str) -> Anchors:
        """Its variables, for a model of those data. Those that differ between groups have no curve to give."""
        structure = self._structure
        if structure.latent.OWN_SCALE:
            raise InputError(
                f'{source} has the latent family "mixture", whose factors are not normal. Fit another.'
            )
        point, recipe = self._curve_point, self.data.recipe
        estimated = [a for kind in structure.kinds for a in calibrated(structure, point, recipe, kind)]
        inherited = [a for kind in structure.kinds for a in structure.anchored(kind).values()]
        latent = structure.family["latent"] if structure.is_joint else "copula"
        caveats = anchors.caveats if (anchors := Anchors.of(structure)) else ()
        relation = base_relation(structure, self._ensemble.point)

        def offered(variables: list[Anchor]) -> Anchors:
            anchors = Anchors(source, tuple(variables), structure.kinds, latent, caveats)
            return renamed(replace(anchors, **relation), data, recipe)

        matched(offered(inherited + estimated), data)  # before the errors, which take the time
        by_domain = ([a for a in estimated if a.name in names] for names in self.data.domains.values())
        responses = (offered(variables).of_kind(RESPONSES).keys() for variables in by_domain)
        if sum(not names.isdisjoint(data.response_items) for names in responses) > 1:
            raise InputError(
                f"The data's items belong to several domains of {source}, each with a scale of its own. Read one "
                "domain's items at a time."
            )
        errors = self._calibration_errors
        return offered(inherited + [replace(a, errors=errors[a.kind][a.name]) for a in estimated])

    @cached_property
    def _calibration_errors(self) -> dict[int, dict[str, Array]]:
        """By kind and name. They come from the fit's draws or, if it has none, from Laplace draws."""
        ensemble = self._ensemble.thinned(linking.DRAWS)
        view, drawn = ensemble.view, ensemble.draws
        if not ensemble.has_draws:
            drawn = draws.laplace(
                self._refit, self._chosen_smoothing, self._design, linking.DRAWS, 0
            ).coefficients[0]
        return {kind: linking.calibration_errors(view, drawn, kind) for kind in self._structure.kinds}
