"""A fit's curves along the factors."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_spfa._analysis.items import curves
from bayes_spfa._analysis.items.curves import as_grid
from bayes_spfa._basics.arguments import choice, whole
from bayes_spfa._basics.types import Array
from bayes_spfa._data.recipe import to_seconds
from bayes_spfa._families import FACTORS, RESPONSES, TIMES
from bayes_spfa._results.results import Results
from bayes_spfa._view import association
from bayes_spfa._view.ensemble import BOUNDS, LEVEL

_DRAWS = 400
_SURFACE_VALUES = 20_000_000  # a band over a surface uses fewer draws rather than more memory than this


class CurveResults(Results):
    def response_curves(self, grid: Any = None, level: float = LEVEL) -> xr.Dataset:
        """Item response functions: the probability of each category along ability.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which needs draws.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by (item, category, ability). NaN pads items with fewer categories.
            With domains, the ability is that of the ``item_domain``.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> dict(fit.response_curves([-1, 0, 1]).sizes)
        {'item': 6, 'category': 2, 'ability': 3}
        """
        self._needs("response_curves", RESPONSES)
        names, points = self._structure.response_names, as_grid(grid)
        labels = [list(map(str, response.categories)) for response in self.data.recipe.responses]
        most = max(map(len, labels))
        chances = partial(curves.category_chances, self._structure, points=points)
        banded = self._banded(chances, level, item=list(names), category=np.arange(most), ability=points)
        padded = [of_item + [""] * (most - len(of_item)) for of_item in labels]
        return self._with_domains(banded.assign_coords(label=(("item", "category"), padded)))

    def observed_proportions(self, bins: int = 10) -> xr.Dataset:
        """The observed share of each category along ability, with each person shared out by their posterior.

        Parameters
        ----------
        bins : int
            The number of ranges of ability, from 2 to 40.

        Returns
        -------
        xarray.Dataset
            ``proportion``, by item, category and ability, with the ``n`` persons behind it.
        """
        self._needs_plain_likelihood("observed_proportions")
        self._needs("observed_proportions", RESPONSES)
        counts, centres = curves.observed_counts(self._ensemble.view, whole("bins", bins, 2, 40))
        coords = {"item": list(self._structure.response_names), "category": np.arange(counts.shape[1])}
        labelled = xr.DataArray(counts, coords | {"ability": centres}, (*coords, "ability"))
        persons = labelled.sum("category")
        return xr.Dataset({"proportion": labelled / (persons + 1e-300), "n": persons})

    def time_curves(
        self, grid: Any = None, level: float = LEVEL, *, factor: str = "slowness", scale: str = "rescaled"
    ) -> xr.Dataset:
        """Each item's typical time along a factor: the mean of its log or, in seconds, its geometric mean.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which needs draws.
        factor : {"slowness", "ability"}
            The factor to condition on. Along slowness, pacing is 0; along ability it is averaged out.
        scale : {"rescaled", "seconds"}
            The log time on the fitted [0, 1] scale, or seconds as in the plots.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by (item, factor). The coordinates ``low`` and ``high`` are the
            log10 seconds that 0 and 1 stand for on the fitted scale.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> seconds = fit.time_curves([0], scale="seconds")["estimate"].squeeze()
        >>> bool(abs(seconds - fit.items()["typical_time"].to_numpy()).max() < 0.01)
        True
        """
        axis, scale = self._given("time_curves", factor), choice("scale", scale, ("rescaled", "seconds"))
        points = as_grid(grid)
        means = partial(curves.mean_times, self._structure, given=axis, points=points)
        banded = self._of_times(means, level, **{factor: points})
        seconds = to_seconds(banded, banded["low"], banded["high"]).assign_attrs(banded.attrs)
        return seconds if scale == "seconds" else banded

    def time_densities(
        self, grid: Any = None, level: float = LEVEL, *, factor: str = "slowness"
    ) -> xr.Dataset:
        """Each item's density of the log time along a factor.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which needs draws.
        factor : {"slowness", "ability"}
            The factor to condition on. Along slowness, pacing is 0; along ability it is averaged out.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by (item, time, factor). ``time`` is on the fitted [0, 1] scale,
            and the coordinate ``seconds`` converts it.
        """
        axis, points = self._given("time_densities", factor), as_grid(grid)
        densities = curves.time_densities(self._structure, axis, points)
        banded = self._of_times(densities, level, time=curves.TIME_POINTS, **{factor: points})
        return banded.assign_coords(seconds=to_seconds(banded["time"], banded["low"], banded["high"]))

    def latent_density(self, grid: Any = None, level: float = LEVEL) -> xr.Dataset:
        """The joint density of the two factors, whose margins are standard normal.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which needs draws.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by (slowness, ability).
        """
        self._needs("latent_density", TIMES, RESPONSES)
        points = as_grid(grid)
        density = partial(association.joint_density, self._structure, points=points)
        return self._banded(density, level, slowness=points, ability=points)

    def ability_given_slowness(self, grid: Any = None, level: float = LEVEL) -> xr.Dataset:
        """The mean ability along slowness.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which needs draws.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by slowness.
        """
        self._needs("ability_given_slowness", TIMES, RESPONSES)
        points = as_grid(grid)
        means = partial(association.ability_given_slowness, self._structure, points=points)
        return self._banded(means, level, slowness=points)

    def information(self, grid: Any = None, level: float = LEVEL, *, factor: str = "ability") -> xr.Dataset:
        """The Fisher information about a factor, of each item and of the test.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which needs draws.
        factor : {"ability", "slowness"}
            The responses inform about the first, and the times about the second.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by (item, factor), and their sums over the items as
            ``test_estimate``, ``test_lower`` and ``test_upper``. With domains, those sums are by ``domain``.
        """
        structure, kind = self._structure, FACTORS.index(choice("factor", factor, FACTORS))
        self._needs("information", kind)
        coords = {factor: as_grid(grid)}
        by_item = partial(curves.information, structure, kind=kind, points=coords[factor])
        items = self._banded(by_item, level, item=list(structure.names(kind)), **coords)
        members = np.ones(len(structure.names(kind)))
        if self.data.domains and kind == RESPONSES:
            members = np.eye(len(self.data.domains))[:, structure.specific_of]
            items = self._with_domains(items)
            coords = {"domain": np.array(list(self.data.domains), dtype=object), **coords}
        test = self._banded(lambda coefficients: members @ by_item(coefficients), level, **coords)
        return items.merge(test.rename({name: f"test_{name}" for name in test}), compat="equals")

    def dependence(self, level: float = LEVEL) -> pd.DataFrame:
        """How much longer a right answer takes than a wrong one, for each item whose time depends on its response.

        The ratio is of geometric mean times at the same slowness, averaged over the population. With more than two
        scores it is that of the highest to the lowest.

        Parameters
        ----------
        level : float
            Of the interval, which needs draws.

        Returns
        -------
        pandas.DataFrame
            A row per item in ``dependent``: ``item``, ``estimate``, ``lower`` and ``upper``.
        """
        self._needs("dependence", TIMES, RESPONSES)
        ratios = partial(curves.mean_time_ratios, self._structure)
        bounds = self._ensemble.thinned(_DRAWS).interval(ratios, level)
        return self._table(bounds, item=[name for name, _ in self._structure.dependent])

    def dependence_curves(self, grid: Any = None, level: float = LEVEL) -> xr.Dataset:
        """The ratio of `dependence` along slowness.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by (item, slowness).
        """
        self._needs("dependence_curves", TIMES, RESPONSES)
        points, names = as_grid(grid), [name for name, _ in self._structure.dependent]
        ratios = partial(curves.time_ratios, self._structure, points=points)
        return self._banded(ratios, level, item=names, slowness=points)

    def _banded(self, statistic: Callable[[Array], Array], level: float, **coords: Any) -> xr.Dataset:
        """The `BOUNDS` of a function of the coefficients, whose axes have those labels."""
        draws = np.clip(_SURFACE_VALUES // max(prod(map(len, coords.values())), 1), 40, _DRAWS)
        bounds = zip(BOUNDS, self._ensemble.thinned(int(draws)).interval(statistic, level), strict=True)
        return self._noted(xr.Dataset({name: (tuple(coords), values) for name, values in bounds}, coords))

    def _of_times(self, statistic: Callable[[Array], Array], level: float, **coords: Any) -> xr.Dataset:
        """The same with a first axis of times, and their ranges."""
        low, high = np.transpose([(time.low, time.high) for time in self.data.recipe.times])
        banded = self._banded(statistic, level, item=list(self._structure.time_names), **coords)
        return banded.assign_coords(low=("item", low), high=("item", high))

    def _with_domains(self, banded: xr.Dataset) -> xr.Dataset:
        """Each response's ``ability`` is that of its ``item_domain``, if there are several."""
        if not (domains := list(self.data.domains)):
            return banded
        return banded.assign_coords(item_domain=("item", [domains[k] for k in self._structure.specific_of]))

    def _given(self, name: str, factor: str) -> int:
        axis = FACTORS.index(choice("factor", factor, FACTORS))
        self._needs(name, TIMES, axis)
        return axis
