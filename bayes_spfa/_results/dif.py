"""A fit's tables on differential item functioning.

The test takes one Newton step from the fit. That falls short where the flagged items have moved a group's mean far,
and sound items would then be flagged too. So in that case the test is run at a fit in which those items are free.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_spfa._analysis.items.curves import as_grid
from bayes_spfa._analysis.items.dif import Dif, dif
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._pml.em import MAX_ITERATIONS
from bayes_spfa._pml.estimate import estimate
from bayes_spfa._results.populations import ONE_CLUSTER, with_note
from bayes_spfa._results.results import Results
from bayes_spfa._view.variables import variable_items, variable_labels
from bayes_spfa._view.view import View

#: In SDs of a factor.
_LONGEST_SHIFT = 0.2


class DifResults(Results):
    def dif(self) -> pd.DataFrame:
        """Differential item functioning: each group against the others, at the same level of the factor.

        Flagged variables, and those of ``free`` items, are released from the groups' common scale, so that they do
        not contaminate the rest. The test respects the survey's design.

        Returns
        -------
        pandas.DataFrame
            A row per ``variable`` (``ITEM:response`` or ``ITEM:time``) and ``group``. ``rmsd`` and
            ``mean_difference`` are of the group's curve less the others', over the group's own distribution: in
            shares of the top score, or in natural logs of the time, where 0.26 is 1.3 times as long. ``flagged``
            needs an ``rmsd`` of 0.10 and a ``p_value`` of at most 0.01. With ``n`` below 10 they are NaN. A group
            within one cluster has no ``p_value``, and a column ``note`` then says so.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> frame = bs.simulate(400, 6).assign(half=["first", "second"] * 200)
        >>> data = bs.read_data(frame, responses="y_*", times="t_*", group="half")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> int(fit.dif()["flagged"].sum())
        0
        """
        self._needs_plain_model("dif")
        tests, labels = self._dif, [variable_labels(self._structure), list(self.data.recipe.groups)]
        table = pd.MultiIndex.from_product(labels, names=["variable", "group"]).to_frame(index=False)
        for name in ("rmsd", "mean_difference", "p_value", "flagged", "n"):
            table[name] = getattr(tests, name).ravel()
        return with_note(table, np.tile(tests.untested, len(tests.n)), ONE_CLUSTER)

    def dif_curves(self, grid: Any = None) -> xr.Dataset:
        """The curves that `dif` compares.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores of each variable's own factor; 61 from −3 to 3 by default.

        Returns
        -------
        xarray.Dataset
            ``own`` and ``others``, by (variable, group, level): the expected share of the top score, or the
            geometric mean time in seconds.
        """
        self._needs_plain_model("dif_curves")
        tests, points = self._dif, as_grid(grid)
        coords = {"variable": variable_labels(self._structure), "group": self._group_labels, "level": points}
        arrays = {}
        for name, by_variable in (("own", tests.group_curves), ("others", tests.other_curves)):
            pairs = zip(tests.nodes, by_variable, strict=True)
            heights = np.array([[np.interp(points, at, curve) for curve in curves] for at, curves in pairs])
            for k, time in enumerate(self.data.recipe.times):
                heights[k] = 10**time.low * np.exp(heights[k])
            heights[np.isnan(tests.rmsd)] = np.nan
            arrays[name] = tuple(coords), heights
        return xr.Dataset(arrays, coords)

    @cached_property
    def _dif(self) -> Dif:
        self._needs_groups("dif")
        structure, sample, design = self._structure, self._ensemble.sample, self._uncertainty.design
        with Executor() as executor:
            tests = dif(self._ensemble.view, design, structure.free)
            released = set(variable_items(structure)[tests.released.any(axis=1)])
            if tests.shift < _LONGEST_SHIFT or released <= structure.free:
                return tests
            freed = replace(structure, free=structure.free | released)
            again = estimate(
                freed,
                sample,
                smoothing={name: self.smoothing.get(name, "auto") for name in freed.smoothing_names},
                auto_quadrature=False,
                starts=1,
                seed=0,
                max_iterations=MAX_ITERATIONS,
                executor=executor,
            )
            return dif(View(again.structure, again.best.coefficients, sample), design, structure.free)
