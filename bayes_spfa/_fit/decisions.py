"""A fit's score table, and its decisions at a cut."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._analysis import decisions
from bayes_spfa._basics.arguments import choice, number, seed_of
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._families import RESPONSES, TIMES, Factor
from bayes_spfa._fit.persons import PersonResults
from bayes_spfa._fit.selection import chosen_variables

#: In SDs of the population. A cut beyond is most likely a total.
_FARTHEST_CUT = 4.5


class DecisionResults(PersonResults):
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
            summed-score EAP), its ``ability_sd``, and the ``share`` of the population who would get it.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*")
        >>> bs.Model(data, family="baseline").fit().score_table("Q01..Q04")["total"].tolist()
        [0, 1, 2, 3, 4]
        """
        own, (_, responses) = self._form("score_table", items, factor)
        return self._with_order_note(decisions.by_total(self._ensemble, np.flatnonzero(responses), own))

    def classify(
        self,
        cut: float | None = None,
        new: Any = None,
        *,
        total: float | None = None,
        items: Any = None,
        use_times: bool = False,
        factor: str = "ability",
        **overrides: Any,
    ) -> pd.DataFrame:
        """Each person's side of a cut, and how sure that is. Groups and covariates never count.

        Parameters
        ----------
        cut : float, optional
            On the ability scale.
        new : path or DataFrame, optional
            Other persons, read by the fitted data's recipe.
        total : float, optional
            The least total that passes, in place of ``cut``. The cut is then the ability at which it is expected.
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
            By id: ``ability`` and ``ability_sd``, from those items; the ``probability`` that the person's true ability
            lies above the cut; and ``above``, the decision: whether ``ability``, or else the column ``total``, reaches
            it. That is missing for a person without a response or, for a total, without all of them.
            ``attrs["cut"]`` is the cut on the scale.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*")
        >>> list(bs.Model(data, family="baseline").fit().classify(total=4).columns)
        ['total', 'ability', 'ability_sd', 'probability', 'above']
        """
        decision = self._decision("classify", cut, total, items, use_times, factor)
        data, persons = self._persons(new, overrides)
        if not use_times:  # as in ability_responses_only, a trimmed time does not take its response along
            persons = replace(persons, responses=data.responses.joined(data._trimmed))
        table = self._of_persons(decisions.classified(self._ensemble, persons, decision), data)
        if lacking := int(table["above"].isna().sum()):
            cause = "any response" if total is None else "a response to one of the items"
            note = (
                f"{how_many(lacking, 'person has', 'persons have')} no decision, for want of {cause}. Name the items "
                'that count with items, or read the data with omitted="wrong" and not_reached="wrong".'
            )
            table.attrs["note"] = f"{table.attrs.get('note', '')} {note}".strip()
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
        seed: int | None = 0,
    ) -> pd.Series:
        """How good the decisions of `classify` are in the population, by simulation from the estimate.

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
        seed : int or None
            The same seed gives the same result, and another moves it by about 0.002. None takes a fresh one.

        Returns
        -------
        pandas.Series
            ``accuracy``, the share whose decision is that of their true ability; ``consistency``, the share who would
            get the same decision twice, and its ``kappa``; the shares of all persons who are ``false_positives`` and
            ``false_negatives``; the ``share_above``; and the ``cut`` on the scale.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*")
        >>> found = bs.Model(data, family="baseline").fit().classification(0.0)
        >>> bool(0.5 < found["consistency"] < found["accuracy"])
        True
        """
        decision = self._decision("classification", cut, total, items, use_times, factor)
        found = decisions.quality(self._ensemble, decision, seed_of(seed))
        return self._with_order_note(pd.Series(found, name="classification"))

    def _form(self, name: str, items: Any, factor: str) -> tuple[Factor, list[Array]]:
        self._needs(name, RESPONSES)
        structure = self._ensemble.structure
        factors = {own.name: own for own in structure.factors_of(RESPONSES)}
        own = factors[choice("factor", factor, tuple(factors))]
        times, responses = chosen_variables("items", items, self.data.recipe, structure)
        inside = np.isin(np.arange(len(responses)), own.positions)
        if items is not None and (foreign := np.flatnonzero(responses & ~inside)).size:
            names = listing(structure.response_names[k] for k in foreign)
            raise InputError(
                f'The items {names} do not measure {factor}. Leave them out, or use factor="ability".'
            )
        if not responses.any():
            raise InputError(f"{name} needs responses, and none of these items has one. Name others.")
        return own, [times, responses & inside]

    def _decision(
        self, name: str, cut: Any, total: Any, items: Any, use_times: bool, factor: str
    ) -> decisions.Decision:
        own, (times, responses) = self._form(name, items, factor)
        structure, point = self._ensemble.structure, self._ensemble.point
        if (cut is None) == (total is None):
            raise InputError(
                f"{name} needs either cut, on the ability scale, or total, the least total that passes."
            )
        if use_times:
            self._needs("use_times", TIMES)
        if total is not None:
            if use_times:
                raise InputError("A total has no times in it. Give cut, or leave out use_times.")
            total = number("total", total)
            cut = decisions.cut_of_total(structure, point, np.flatnonzero(responses), own, total)
        mean, sd = structure.location(point, own.axis)
        if total is None and abs(number("cut", cut) - mean) > _FARTHEST_CUT * sd:
            raise InputError(
                f"The cut {cut:g} lies beyond all abilities, whose mean is {mean:.2f} and whose SD is {sd:.2f}. If it "
                f"is a total score, give it as total={cut:g}."
            )
        return decisions.Decision(own, float(cut), total, times & bool(use_times), responses)
