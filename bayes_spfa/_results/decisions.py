"""A fit's score table, and its decisions at a cut."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._analysis.programme.classification import pass_rates, quality
from bayes_spfa._analysis.programme.decisions import Decision
from bayes_spfa._analysis.programme.totals import Form, by_total, cut_of_total
from bayes_spfa._basics.arguments import choice, number, seed_of
from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import Data
from bayes_spfa._data.data import NewPersons
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._parts import Anchors
from bayes_spfa._parts.anchors.scoring import for_decisions, knows_base_relation
from bayes_spfa._results.results import Results, add_note
from bayes_spfa._settings.selection import named_items, variables_named
from bayes_spfa._view.ensemble import LEVEL

#: In SDs of the population. A cut beyond is most likely a total.
_FARTHEST_CUT = 4.5
_MOST_NAMED = 4


class DecisionResults(Results):
    """``items`` are names, globs or ranges such as ``"1..170"``, or a text file that lists them."""

    def score_table(self, items: Any = None, *, factor: str = "ability") -> pd.DataFrame:
        """The scale score of each total, by the recursion of Lord & Wingersky (1984).

        Parameters
        ----------
        items : str, list or path, optional
            The form. By default all items.
        factor : str
            With domains, "ability" is the general one, and ``ability_<domain>`` takes that domain's items alone.

        Returns
        -------
        pandas.DataFrame
            A row per ``total`` of the category scores: ``ability``, the mean among those who get that total (the
            summed-score EAP), its ``ability_sd``, and the ``share`` of the population who would get it. With
            ``anchors`` that is the population which defined the scale, so a form's table is the same in every year.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*")
        >>> bs.Model(data, family="baseline").fit().score_table("Q01..Q04")["total"].tolist()
        [0, 1, 2, 3, 4]
        """
        table = by_total(self._ensemble, self._form("score_table", items, factor, needs_totals=True))
        return add_note(table.drop(columns="probability"), *self._order_warnings)

    def classify(
        self,
        cut: float | None = None,
        new: NewPersons = None,
        *,
        total: float | None = None,
        items: Any = None,
        use_times: bool = False,
        factor: str = "ability",
        **overrides: Any,
    ) -> pd.DataFrame:
        """Each person's side of a cut, and how sure that is.

        It is a function of the person's answers and the scale. Groups and covariates never count, nor, with
        ``anchors``, how the rest of the cohort did.

        Parameters
        ----------
        cut : float, optional
            On the ability scale.
        new : path, DataFrame or Data, optional
            Other persons, read by the fitted data's recipe. By default those of the fit.
        total : float, optional
            The least total that passes, in place of ``cut``. The cut is then the ability at which it is expected. An
            item that everyone answered alike counts too.
        items : str, list or path, optional
            Those that count. By default all.
        use_times : bool
            Whether the times count too. They then move the ability, and a candidate could game them.
        factor : str
            As in `score_table`.
        **overrides
            How ``new`` differs from the fitted source; see `Data.read_new`.

        Returns
        -------
        pandas.DataFrame
            By id: ``ability`` and ``ability_sd``; the ``probability`` that the person's true ability lies above the
            cut; and ``above``, the decision: whether ``ability``, or else the column ``total``, reaches it. With
            ``total`` all these come from the total alone, as in `score_table`. They are missing for a person without a
            response or, for a total, without all of them. ``attrs["cut"]`` is the cut on the scale. ``attrs["note"]``
            says if a group would fare otherwise by patterns than by totals.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*")
        >>> list(bs.Model(data, family="baseline").fit().classify(total=4).columns)
        ['total', 'ability', 'ability_sd', 'probability', 'above']
        """
        self._needs_plain_likelihood("classify")
        decision = self._decision("classify", cut, total, items, use_times, factor)
        data = self._persons(new, overrides)
        table = self._decided(decision, data)
        notes = self._decision_notes(decision, table, pass_rates(decision, data, table))
        table = add_note(table.set_axis(data.ids), *notes)
        table.attrs["cut"] = decision.cut
        return table

    def classification(
        self,
        cut: float | None = None,
        *,
        total: float | None = None,
        items: Any = None,
        use_times: bool = False,
        factor: str = "ability",
        level: float = LEVEL,
        seed: int | None = 0,
    ) -> pd.Series:
        """How good the decisions of `classify` are on the fitted persons, and how many of them pass.

        Each actual decision is set against the person's true ability, and against a second sitting. The cohort's
        distribution is estimated for this, and need not be normal. Sampling weights count.

        Parameters
        ----------
        cut : float, optional
            On the ability scale.
        total : float, optional
            The least total that passes, in place of ``cut``.
        items : str, list or path, optional
            Those that count. By default all.
        use_times : bool
            Whether the times count too.
        factor : str
            As in `score_table`.
        level : float
            Of the intervals, which need draws.
        seed : int or None
            With ``cut`` the second sittings are simulated, and another seed moves ``consistency`` by about 0.002. None
            takes a fresh one.

        Returns
        -------
        pandas.Series
            ``accuracy``, the share whose decision is that of their true ability; ``consistency``, the share who would
            get the same decision twice, and its ``kappa``; the shares of all persons who are ``false_positives`` and
            ``false_negatives``; the ``share_above``, which is the pass rate; and the ``cut`` on the scale. With groups,
            ``share_above[<group>]`` follows for each. Then come each number's ``_lower`` and ``_upper``, for the same
            rule in the population. ``attrs["note"]`` is that of `classify`.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*")
        >>> quality = bs.Model(data, family="baseline").fit().classification(0.0)
        >>> bool(0.5 < quality["consistency"] < quality["accuracy"])
        True
        """
        self._needs_plain_likelihood("classification")
        decision = self._decision("classification", cut, total, items, use_times, factor)
        table = self._decided(decision, self.data)
        shares = quality(decision, self.data, table, seed_of(seed), self._uncertainty.design, level)
        notes = self._decision_notes(decision, table, pass_rates(decision, self.data, table))
        return add_note(shares.rename("classification"), *notes)

    def _rates_by_group(self, cut: float | None, total: float | None, items: Any) -> pd.DataFrame:
        """Those behind `classification`, with their counts."""
        decision = self._decision("classification", cut, total, items, False, "ability")
        return pass_rates(decision, self.data, self._decided(decision, self.data))

    def _form(
        self, name: str, items: Any, factor: str, *, needs_totals: bool, use_times: bool = False
    ) -> Form:
        self._needs(name, RESPONSES)
        structure, recipe = self._structure, self.data.recipe
        factors = {ability.name: ability for ability in structure.factors_of(RESPONSES)}
        ability = factors[choice("factor", factor, tuple(factors))]
        every_item = recipe.spec.variables_of(item.name for item in recipe.items)
        named = every_item if items is None else named_items("items", items, recipe)
        times, responses = variables_named("items", named, recipe, structure)
        # Both are masks of `Recipe.scored_names`: the fitted responses, and then the constant ones.
        chosen = np.array([*responses, *(constant.name in named for constant in recipe.constants)])
        of_factor = [factor in ("ability", f"ability_{constant.domain}") for constant in recipe.constants]
        inside = np.array([*np.isin(np.arange(len(responses)), ability.positions), *of_factor])
        if items is not None and (foreign := np.flatnonzero(chosen & ~inside)).size:
            names = listing(recipe.scored_names[k] for k in foreign)
            raise InputError(
                f'The items {names} do not measure {factor}. Leave them out, or use factor="ability".'
            )
        responses, constants = np.split(chosen & inside, [len(responses)])
        if not responses.any():
            raise InputError(f"{name} needs fitted responses, and none of these items has one. Name others.")
        constant_items = {note.item for note in self.data.notes if note.kind == "constant_response"}
        lost = sorted(constant_items.intersection(named).difference(recipe.scored_names))
        if needs_totals and lost:
            raise InputError(
                f"This fit was saved without the responses to {listing(lost)}, which everyone answered alike, so a "
                "total would lack their points. Read the data and fit again, or name the other items with items."
            )
        points = sum(recipe.constants[k].score for k in np.flatnonzero(constants))
        return Form(factor, times & use_times, responses, constants, points)

    def _decision(
        self, name: str, cut: Any, total: Any, items: Any, use_times: bool, factor: str
    ) -> Decision:
        form = self._form(name, items, factor, needs_totals=total is not None, use_times=bool(use_times))
        if (cut is None) == (total is None):
            raise InputError(
                f"{name} needs either cut, on the ability scale, or total, the least total that passes."
            )
        if use_times:
            self._needs("use_times", TIMES)
        if total is not None:
            if use_times:
                raise InputError("A total has no times in it. Give cut, or leave out use_times.")
            scoring, total = form.scoring_at_point(self._ensemble), number("total", total)
            return Decision(self._ensemble, form, cut_of_total(scoring, form, total), total)
        if abs(number("cut", cut)) > _FARTHEST_CUT:
            raise InputError(
                f"The cut {cut:g} lies beyond all abilities, as the scale has a mean of 0 and an SD of 1. If it is a "
                f"total score, give it as total={cut:g}."
            )
        return Decision(self._ensemble, form, float(cut), None)

    def _decided(self, decision: Decision, data: Data) -> pd.DataFrame:
        """The fitted persons' latest table is kept, as the pass list, its quality and its plot all need it."""
        if data is not self.data:
            return decision.table(data)
        form = decision.form
        key = form.factor, form.scored.tobytes(), form.times.tobytes(), str((decision.cut, decision.total))
        return self._latest("decisions", key, lambda: decision.table(data)).copy()

    def _decision_notes(self, decision: Decision, table: pd.DataFrame, rates: pd.DataFrame) -> list[str]:
        notes, structure = list(self._order_warnings), self._structure
        if lacking := int(table["above"].isna().sum()):
            cause = "any response" if decision.total is None else "a response to one of the items"
            notes.append(
                f"{how_many(lacking, 'person has', 'persons have')} no decision, for want of {cause}. Name the items "
                'that count with items, or read the data with omitted="wrong" and not_reached="wrong".'
            )
        if np.isnan(decision.cut):
            notes.append(
                f"At no ability is a total of {decision.total:g} expected, so the decisions have no probability and no "
                "accuracy."
            )
        if rates["parting"].any():
            parting = rates[rates["parting"]].sort_values("change", key=abs, ascending=False)
            shares = "; ".join(
                f"of {row.group!r}, {row.share_above + row.change:.1%} would pass and not {row.share_above:.1%}"
                for row in parting.head(_MOST_NAMED).itertuples()
            )
            patterns = "patterns, in which a discriminating item counts for more"
            rival = "totals" if decision.total is None else patterns
            notes.append(
                f"Scoring by pattern and by total part ways by group. Were as many passed by their {rival}: {shares}. "
                "So at the same total the groups get different items right; see dif()."
            )
        uses_relation = decision.form.has_times and Anchors.of(structure)
        if uses_relation and not knows_base_relation(for_decisions(structure, with_times=True)):
            notes.append(
                "The anchors do not say how ability goes with the times, so that is taken from this cohort, and the "
                "decisions depend on it. Leave out use_times for decisions that do not."
            )
        return notes
