"""A fit's table of items."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayes_spfa._analysis.items import parameters
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.extension import PLAIN
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import KIND_NAMES, RESPONSES, TIMES
from bayes_spfa._families.rasch import Tied
from bayes_spfa._parts.pacing.summaries import loadings
from bayes_spfa._results.monotonicity import fall_table
from bayes_spfa._results.pairs import pairs_note
from bayes_spfa._results.results import Results
from bayes_spfa._view.ensemble import BOUNDS, LEVEL, Ensemble
from bayes_spfa._view.variables import variable_numbers

_DRAWS = 400
ENDS = ("", "_lower", "_upper")
PARAMETERS = {RESPONSES: parameters.RESPONSE_PARAMETERS, TIMES: parameters.TIME_PARAMETERS}


class ItemResults(Results):
    def items(self, level: float = LEVEL) -> pd.DataFrame:
        """Each item's parameters, with the factors standard normal.

        For the logistic families and the log-normal these are the usual parameters. A partial credit or graded item
        has its slope and the mean of its steps, which `to_mirt` gives singly. Rasch items share one discrimination,
        which is the SD of ability in logits; times a difficulty, it gives that in logits.

        For splines and nominal items they are summaries: the 2PL that is nearest to the expected share of the top
        score, that share at abilities −3 and +3, and the straight line that is nearest to the mean log time. A time
        that depends on its response is summarised so too, over right and wrong answers as often as they are given.

        Parameters
        ----------
        level : float
            Of the intervals, which need draws.

        Returns
        -------
        pandas.DataFrame
            A row per ``item``. ``difficulty`` and ``discrimination`` are b and a of logistic(a (ability − b));
            ``lower_asymptote``; ``upper_asymptote``. ``typical_time`` is the geometric mean in seconds at slowness 0;
            ``time_discrimination`` the rise in the natural log of the time per SD of slowness; ``time_residual_sd``
            the SD around it, which is 1 / α in van der Linden's (2006) model. A model with pacing gives
            these at pacing 0, and adds ``pacing_loading``, the rise in the natural log of the time per SD of pacing.
            Each has its ``_lower`` and ``_upper``. ``response_edf`` and ``time_edf`` are effective
            degrees of freedom. ``response_rmsd`` and ``time_rmsd`` measure misfit over tenths of the factor, in
            shares of the top score and in natural logs. What an item lacks is NaN. ``falls`` is True if, in the data,
            the response or the time clearly falls somewhere along the scale that the other items hold. With domains,
            a response's ability is that of its ``domain``. ``response_family`` names each item's family. An
            extended model lacks the degrees of freedom and, if its likelihood is another, the misfit and ``falls``.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 4), responses="y_*", times="t_*")
        >>> bs.Model(data, family="baseline").fit().items()["item"].tolist()
        ['Q01', 'Q02', 'Q03', 'Q04']
        """
        structure, parts = self._structure, []
        for kind, names in PARAMETERS.items():
            items, bounds = structure.names(kind), np.empty((3, 0, len(names)))
            if items:
                bounds = Ensemble.bounds(*self._item_values[kind], level)
            columns = {name + ENDS[b]: bounds[b, :, k] for k, name in enumerate(names) for b in range(3)}
            variables = variable_numbers(structure, kind)
            if not self._extension:
                columns[f"{KIND_NAMES[kind]}_edf"] = self._freedom.to_numpy()[variables]
            if self._likelihood == PLAIN:
                columns[f"{KIND_NAMES[kind]}_rmsd"] = self._misfit[variables]
            parts.append(pd.DataFrame(columns, pd.Index(items, dtype=object)))
        if structure.tilting:
            headings = [f"{structure.tilting.name}_loading{end}" for end in ENDS]
            parts.append(self._loading_table(level)[list(BOUNDS)].set_axis(headings, axis=1))
        table = pd.concat(parts, axis=1, sort=False)
        if self._likelihood == PLAIN:
            table["falls"] = table.index.isin([label.rpartition(":")[0] for label in self._falls["variable"]])
        for batch in structure.items:
            if isinstance(batch, Tied) and not self._extension:  # the Rasch scale counts them too
                table.loc[list(batch.names), "response_edf"] = batch.slope_place
        families = dict(zip(structure.response_names, parameters.response_families(structure), strict=True))
        table["response_family"] = table.index.map(families)
        if self.data.domains:
            owners = {item: domain for domain, members in self.data.domains.items() for item in members}
            table.insert(0, "domain", table.index.map(owners))
        return self._noted(table.rename_axis("item").reset_index())

    def _loading_table(self, level: float) -> pd.DataFrame:
        """By time: the bounds of its loading on pacing, and its item's ``difficulty`` and ``position``."""
        index = pd.Index(self._structure.time_names, dtype=object)
        table = pd.DataFrame(Ensemble.bounds(*self._loadings, level).T, index, BOUNDS)
        difficulty = parameters.difficulties(self._ensemble.view, self.data.recipe.time_of_responses)
        return table.assign(difficulty=difficulty, position=range(len(table)))

    @cached_property
    def _falls(self) -> pd.DataFrame:
        return fall_table(self._ensemble.view)

    @cached_property
    def _pairs_note(self) -> str:
        held = self._falls.loc[self._falls["monotone"], "variable"]
        return pairs_note(self._ensemble.view, self.data, set(held))

    @cached_property
    def _item_values(self) -> dict[int, tuple[Array, Array]]:
        structure, lows = self._structure, np.array([time.low for time in self.data.recipe.times])
        statistics = {
            TIMES: partial(parameters.time_parameters, structure, lows=lows),
            RESPONSES: partial(parameters.response_parameters, structure),
        }
        return {kind: self._ensemble.thinned(_DRAWS).values(statistics[kind]) for kind in structure.kinds}

    @cached_property
    def _loadings(self) -> tuple[Array, Array]:
        return self._ensemble.thinned(_DRAWS).values(partial(loadings, self._structure))

    @cached_property
    @using_threads()
    def _misfit(self) -> Array:
        return parameters.misfit(self._ensemble.view)
