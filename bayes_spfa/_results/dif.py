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

from bayes_spfa._analysis.items import curves
from bayes_spfa._analysis.items.dif import Dif, dif
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._pml.em import MAX_ITERATIONS
from bayes_spfa._pml.estimate import estimate
from bayes_spfa._results.populations import ONE_CLUSTER, PopulationResults, with_note
from bayes_spfa._view.variables import variable_labels

#: In SDs of a factor.
_LONGEST_SHIFT = 0.2


class DifResults(PopulationResults):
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
        found, labels = self._dif, [variable_labels(self._ensemble.structure), list(self.data.recipe.groups)]
        columns = {
            name: getattr(found, name).ravel() for name in ("rmsd", "mean_difference", "p_value", "flagged")
        }
        keys = pd.MultiIndex.from_product(labels, names=["variable", "group"]).to_frame(index=False)
        table = keys.assign(**columns, n=found.persons.ravel())
        return with_note(table, np.tile(found.untested, len(found.persons)), ONE_CLUSTER)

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
        found, points, structure = self._dif, curves.as_grid(grid), self._ensemble.structure
        arrays = {}
        for name, own in (("own", found.own_curves), ("others", found.other_curves)):
            result = np.empty((*found.rmsd.shape, len(points)))
            for k, by_group in enumerate(own):
                result[k] = [np.interp(points, found.nodes[k], curve) for curve in by_group]
                if k < len(structure.time_names):
                    result[k] = 10 ** self.data.recipe.times[k].low * np.exp(result[k])
            arrays[name] = (
                ("variable", "group", "level"),
                np.where(np.isnan(found.rmsd)[:, :, None], np.nan, result),
            )
        return xr.Dataset(
            arrays, {"variable": variable_labels(structure), "group": self._group_labels, "level": points}
        )

    @cached_property
    def _dif(self) -> Dif:
        self._needs_groups("dif")
        refit, design = self._refit, self._design
        structure, sample = refit.structure, refit.sample
        with Executor() as executor:
            found = dif(structure, self._ensemble.point, sample, design, structure.free)
            names = np.array([*structure.time_names, *structure.response_names], dtype=object)
            freed = replace(structure, free=structure.free | set(names[found.released.any(axis=1)]))
            if found.shift < _LONGEST_SHIFT or freed.free == structure.free:
                return found
            again = estimate(
                freed,
                sample,
                smoothing={name: refit.smoothing.get(name, "auto") for name in freed.smoothing_names},
                auto_quadrature=False,
                clusters=None,
                starts=1,
                seed=0,
                max_iterations=MAX_ITERATIONS,
                executor=executor,
            )
            return dif(again.structure, again.best.coefficients, sample, design, structure.free)
