"""What makes draws and files from a fit."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

from bayes_spfa._basics.arguments import seed_of, whole
from bayes_spfa._basics.errors import InputError, warn_user
from bayes_spfa._basics.files import write_text
from bayes_spfa._bayes.sampling import Settings
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._pml.breakdown import explaining_breakdown
from bayes_spfa._results import Fitted
from bayes_spfa._results import draws as drawing
from bayes_spfa._results.draws import Draws, Folder
from bayes_spfa._results.outside import extended_nuts
from bayes_spfa._storage import earlier_formats, store
from bayes_spfa._storage.folder import check_output


class Methods(Fitted):
    """The part of `Fit` that does not need to know `Model`."""

    def bootstrap(
        self,
        draws: int = 100,
        *,
        seed: int | None = 0,
        workers: int | None = None,
        scheduler: Any = None,
        checkpoint: str | Path | None = None,
    ) -> Self:
        """Refit to resamples of the persons, or of the clusters, with the smoothing held fixed.

        With replicate weights it takes their half samples. A seed gives the same result whatever the ``workers``
        or the ``scheduler``.

        Parameters
        ----------
        draws : int
            The number of resamples.
        seed : int or None
            The same seed gives the same result. None takes a fresh one.
        workers : int, optional
            Local cores to use; all by default.
        scheduler : str or dask.distributed.Client, optional
            A Dask cluster to run on instead.
        checkpoint : path, optional
            A folder that keeps each finished replicate, so that a rerun does only the rest.

        Returns
        -------
        Fit
            With the same estimate, and percentile intervals.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> fit.bootstrap(10).n_draws
        10
        """
        self._needs_plain_model("bootstrap")
        options = self._design, whole("draws", draws, 2), seed_of(seed)
        return self._drawn(
            lambda fit, executor: drawing.bootstrap(fit._refit, *options, executor, checkpoint),
            workers,
            scheduler,
        )

    def laplace(self, draws: int = 400, *, seed: int | None = 0) -> Self:
        """Draws from the normal approximation at the estimate, each made to meet the constraints.

        On the normal scale they are moved to the posterior's mean, to first order, and include the uncertainty of the
        smoothing parameters that were chosen. They respect a survey's design, as all draws do.

        Parameters
        ----------
        draws : int
            How many.
        seed : int or None
            None takes a fresh one.

        Returns
        -------
        Fit
            With the same estimate, and intervals.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> fit.laplace(100).method
        'laplace'
        """
        self._needs_plain_model("laplace")
        options = whole("draws", draws, 2), seed_of(seed)
        return self._drawn(
            lambda fit, _: drawing.laplace(fit._refit, fit._chosen_smoothing, fit._design, *options)
        )

    def sample(
        self,
        draws: int | None = None,
        *,
        model: Any = None,
        chains: int = 4,
        tune: int = 100,
        target_accept: float | None = None,
        seed: int | None = 0,
        workers: int | None = None,
        scheduler: Any = None,
        checkpoint: str | Path | None = None,
    ) -> Self:
        """The posterior, by preconditioned NUTS, starting around this fit's optima.

        Parameters
        ----------
        draws : int, optional
            Per chain. By default 750, and then more (up to 6,000) until R-hat ≤ 1.01 and the effective sizes of
            the bulk and the tails are at least 400 for every variable.
        model : pymc.Model, optional
            One from `Model.to_pymc`, with whatever you have replaced or added. Its variables must be continuous.
        chains : int
            The number of chains, which run side by side.
        tune : int
            The length of each of the two rounds of warm-up. They are short, as they only correct a preconditioner
            that is computed.
        target_accept : float, optional
            By default 0.72, and higher in the rounds that follow a divergence.
        seed : int or None
            The same seed gives the same result. None takes a fresh one.
        workers : int, optional
            Local cores to use; all by default.
        scheduler : str or dask.distributed.Client, optional
            A Dask cluster to run on instead.
        checkpoint : path, optional
            A folder that keeps each finished round of each chain, so that a rerun does only the rest.

        Returns
        -------
        Fit
            The posterior. It warns, and says wherever it is shown, if the chains have not mixed.
        """
        if target_accept is not None and not (isinstance(target_accept, Real) and 0 < target_accept < 1):
            raise InputError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        draws = None if draws is None else whole("draws", draws, 10)
        options = whole("chains", chains, 1), draws, whole("tune", tune, 20), target_accept, seed_of(seed)

        drawing.require_clusters(self._design)
        if model is not None:
            owner: Any = self.model  # whose own fit gave the PyMC model its smoothing and its grid
            return owner._start()._extended(model, Settings(*options), workers, scheduler, checkpoint)
        self._needs_plain_model("sample, without model,")

        def run_chains(fit: Self, executor: Executor) -> Draws:
            return drawing.nuts(
                fit._posterior, fit._estimate.optima, Settings(*options), executor, checkpoint
            )

        return self._drawn(run_chains, workers, scheduler)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the fit, data included, so that `load` can read it.

        Parameters
        ----------
        folder : path
            A new or empty folder, or that of an earlier fit, which is replaced. The tables and the report that the
            command line wrote for that one are removed, unless you changed them. Your own files stay.

        Returns
        -------
        None
            The folder then holds ``fit.json`` and a netCDF file.

        Raises
        ------
        InputError
            If the disk is full, a file is locked, or an input of this fit would be lost. The folder is then as it was.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(folder)
        ...     bs.load(folder).scores().equals(fit.scores())
        True
        """
        store.save(self, folder)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        cut: float | None = None,
        total: float | None = None,
        items: Any = None,
        limit: float | None = None,
        order: Any = None,
        suspected: Any = None,
    ) -> None:
        """Write a self-contained HTML report of the main findings, plots and tables.

        Parameters
        ----------
        path : path
            The file to write. One of the fit's inputs is refused.
        cut : float, optional
            The report then opens with the decisions of `classify`, and has the score table.
        total : float, optional
            The least total that passes, in place of ``cut``.
        items : str, list or path, optional
            The form, for those and for the testing time.
        limit : float, optional
            In seconds. It adds `testing_time` and `speededness`, as does a pile of total times in the data.
        order : str, list or path, optional
            As in `speededness`.
        suspected : str, list or path, optional
            The items of `preknowledge`.

        Returns
        -------
        None
            The file has no scripts, and needs no network.
        """
        self._needs_plain_model("report")
        from bayes_spfa._report import Jobs, report_html  # and with it Matplotlib

        lists = [given for given in (items, order, suspected) if isinstance(given, str | os.PathLike)]
        check_output(Path(path), [*self.model._inputs, *lists])
        write_text(path, report_html(self, Jobs(cut, total, items, limit, order, suspected)))

    def _drawn(
        self, method: Callable[[Self, Executor], Draws], workers: int | None = None, scheduler: Any = None
    ) -> Self:
        """Draws start from an optimum, so a saved estimate that is none now is first made again."""
        fit = self
        if earlier_formats.is_outdated(self._refit):
            warn_user(earlier_formats.OUTDATED, UserWarning)
            model: Any = type(self.model)(self.data, **self.model.settings | {"monotone": "auto"})
            fit = model.fit(seed=self._seed)
        began = time.perf_counter()
        with Executor(workers, scheduler) as executor, explaining_breakdown(fit._structure):
            return fit._with(method(fit, executor), time.perf_counter() - began)

    def _extended(
        self, model: Any, settings: Settings, workers: int | None, scheduler: Any, folder: Folder
    ) -> Self:
        began = time.perf_counter()
        with Executor(workers, scheduler) as executor:
            draws, structure = extended_nuts(
                self._posterior, self._reported, model, settings, executor, folder
            )
        fit = replace(self, _estimate=replace(self._estimate, structure=structure))
        return fit._with(draws, time.perf_counter() - began)

    def _with(self, draws: Draws, spent: float = 0.0) -> Self:
        if self._design and draws.method == "nuts" and draws.library != drawing.LIBRARY:
            began = time.perf_counter()
            draws = drawing.for_design(draws, self._refit, self._design)
            spent += time.perf_counter() - began
        seconds = {"fit": self._without_draws._seconds["fit"] + spent, draws.method: spent}
        return replace(self, _draws=draws, _seconds=seconds)._warned()
