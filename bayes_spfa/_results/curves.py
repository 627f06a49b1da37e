"""A fit's curves along the factors."""

from __future__ import annotations

from typing import Any

import pandas as pd
import xarray as xr

from bayes_spfa._analysis.items import curves
from bayes_spfa._basics.arguments import choice, whole
from bayes_spfa._data.recipe import to_seconds
from bayes_spfa._families import FACTORS, RESPONSES, TIMES
from bayes_spfa._results.results import Results
from bayes_spfa._view.ensemble import BOUNDS, LEVEL


class CurveResults(Results):
    def response_curves(self, grid: Any = None, level: float = LEVEL) -> xr.Dataset:
        """Item response functions: the probability of each category along ability.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which is NaN without draws.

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
        return self._noted(
            curves.response_curves(self._ensemble, self.data.recipe, curves.as_grid(grid), level)
        )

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
        self._needs("observed_proportions", RESPONSES)
        return curves.observed_proportions(self._ensemble, whole("bins", bins, 2, 40))

    def time_curves(
        self, grid: Any = None, level: float = LEVEL, *, factor: str = "slowness", scale: str = "rescaled"
    ) -> xr.Dataset:
        """Each item's typical time along a factor: the mean of its log or, in seconds, its geometric mean.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which is NaN without draws.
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
        found = curves.time_curves(self._ensemble, self.data.recipe, axis, curves.as_grid(grid), level)
        return self._noted(to_seconds(found, found["low"], found["high"]) if scale == "seconds" else found)

    def time_densities(
        self, grid: Any = None, level: float = LEVEL, *, factor: str = "slowness"
    ) -> xr.Dataset:
        """Each item's density of the log time along a factor.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which is NaN without draws.
        factor : {"slowness", "ability"}
            The factor to condition on. Along slowness, pacing is 0; along ability it is averaged out.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by (item, time, factor). ``time`` is on the fitted [0, 1] scale,
            and the coordinate ``seconds`` converts it.
        """
        axis = self._given("time_densities", factor)
        return self._noted(
            curves.time_densities(self._ensemble, self.data.recipe, axis, curves.as_grid(grid), level)
        )

    def latent_density(self, grid: Any = None, level: float = LEVEL) -> xr.Dataset:
        """The joint density of the two factors, whose margins are standard normal.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which is NaN without draws.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by (slowness, ability).
        """
        self._needs("latent_density", TIMES, RESPONSES)
        return self._noted(curves.latent_density(self._ensemble, curves.as_grid(grid), level))

    def ability_given_slowness(self, grid: Any = None, level: float = LEVEL) -> xr.Dataset:
        """The mean ability along slowness.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which is NaN without draws.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by slowness.
        """
        self._needs("ability_given_slowness", TIMES, RESPONSES)
        return self._noted(curves.ability_given_slowness(self._ensemble, curves.as_grid(grid), level))

    def information(self, grid: Any = None, level: float = LEVEL, *, factor: str = "ability") -> xr.Dataset:
        """The Fisher information about a factor, of each item and of the test.

        Parameters
        ----------
        grid : array_like, optional
            Normal scores; 61 from −3 to 3 by default.
        level : float
            Of the pointwise band, which is NaN without draws.
        factor : {"ability", "slowness"}
            The responses inform about the first, and the times about the second.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by (item, factor), and their sums over the items as
            ``test_estimate``, ``test_lower`` and ``test_upper``. With domains, those sums are by ``domain``.
        """
        index = FACTORS.index(choice("factor", factor, FACTORS))
        self._needs("information", index)
        return self._noted(curves.information(self._ensemble, index, curves.as_grid(grid), level))

    def dependence(self, level: float = LEVEL) -> pd.DataFrame:
        """How much longer a right answer takes than a wrong one, for each item whose time depends on its response.

        The ratio is of geometric mean times at the same slowness, averaged over the population. With more than two
        scores it is that of the highest to the lowest.

        Parameters
        ----------
        level : float
            Of the interval, which is NaN without draws.

        Returns
        -------
        pandas.DataFrame
            A row per item in ``dependent``: ``item``, ``estimate``, ``lower`` and ``upper``.
        """
        self._needs("dependence", TIMES, RESPONSES)
        bounds = dict(zip(BOUNDS, curves.dependence(self._ensemble, level), strict=True))
        return self._noted(
            pd.DataFrame({"item": [name for name, _ in self._ensemble.structure.dependent], **bounds})
        )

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
        return self._noted(curves.dependence_curves(self._ensemble, curves.as_grid(grid), level))

    def _given(self, name: str, factor: str) -> int:
        axis = FACTORS.index(choice("factor", factor, FACTORS))
        self._needs(name, TIMES, axis)
        return axis
