"""The model, the fit that it makes, and `load`. Each refers to another, so they share a module."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_spfa._analysis.checks.residuals import flagged_items, times_to_drop
from bayes_spfa._api.methods import Methods
from bayes_spfa._basics.arguments import seed_of, whole
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.files import resolved
from bayes_spfa._data import Data
from bayes_spfa._execution.checkpoint import Checkpoint
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._families import TIMES
from bayes_spfa._parts.anchors.matching import calibrating
from bayes_spfa._parts.anchors.part import Anchors
from bayes_spfa._parts.anchors.tables import anchors_of_table
from bayes_spfa._pml.breakdown import explaining_breakdown
from bayes_spfa._pml.em import MAX_ITERATIONS
from bayes_spfa._results import Fitted
from bayes_spfa._results.idata import person_labels, prior_only
from bayes_spfa._results.outside import from_idata
from bayes_spfa._settings.assembly import estimated, with_categories
from bayes_spfa._settings.resolving import items_and_sides
from bayes_spfa._settings.setup import Setup
from bayes_spfa._settings.spec import FLAGGED, FitOptions, ModelSpec
from bayes_spfa._storage import store
from bayes_spfa._storage.folder import INDEX


class Model(Setup):
    """A factor model for responses, response times, or both.

    Items are named as everywhere: by names, columns, patterns, ranges such as "Q01..Q12", or a text file of them.

    Parameters
    ----------
    data : Data
        From `read_data`.
    basis : "auto" or int
        The number of cubic B-splines per direction, from 4 to 30. "auto" is 8 to 13 on the normal scale, by the
        persons who have an item, and 13 on the paper's.
    copula_basis : "auto" or int
        The same for the copula alone. "auto" is ``basis`` if that is a number, and otherwise 13.
    quadrature : {"auto", "paper"} or int
        "auto" chooses the nodes and checks them; "paper" is the paper's 21 points; a number from 5 to 768
        fixes the nodes.
    monotone : {"auto", "all", "none"} or list of str
        The items whose response and time rise with their factor. "auto" is all of them if the model has splines on
        the normal scale, and otherwise none. In a list, "Q01:time" or "Q01:response" names one side of an item.
    smoothing : {"auto", "cv", "bayes"} or dict
        How the smoothing parameters are found. A dictionary gives a number or a rule for each of "times",
        "responses" and "copula". It may also give the normal scale's further ones, as `Fit.smoothing` does; one that
        is left out is "auto". With ``scale="normal"``, "cv" multiplies each part's automatic values by 1000 to 0.1.
        A posterior samples those that are not given; on the uniform scale, only under "bayes".
    family : {"auto", "spline", "baseline", "updated"} or dict
        A dictionary mixes "times" (spline, lognormal, quintic), "responses" (spline, rasch, 2pl, 3pl, 4pl, gpcm,
        graded) and "latent" (copula, normal, mixture). "auto" is "spline", or the families of the anchors. With more
        than two categories, "rasch" is the partial credit model, "3pl" is "gpcm", and "2pl" and "4pl" are nominal.
    guessing : float, optional
        Fixes the lower asymptote of all "3pl" items, as 0.25 for four options. By default each item's is estimated.
    penalty : {"software", "printed"}
        The roughness of a time: that of the authors' software, or the formula in their paper.
    prior : {"default", "paper"}
        For sampling on the uniform scale. The mode of "paper" is the penalized estimate, but its posterior
        understates the dependence. On the normal scale the prior is the penalty.
    scale : {"auto", "normal", "uniform"}
        On the normal scale the splines are pulled towards the usual log-normal, 2PL and normal model. The uniform
        scale is the paper's. "auto" is normal unless one of the paper's settings is given: numbers for no other
        parameters than "times", "responses" and "copula"; "cv"; ``quadrature="paper"``; ``penalty="printed"``; or
        ``prior="paper"``.
    dependent : {"auto", "none", "all", "flagged"} or list of str
        Items whose time depends on their own response; the differences are shrunk as the data say. "auto" is all of
        them if the model has splines on the normal scale and a test shows any such dependence, and otherwise none.
        "flagged" fits without, takes the items whose time and response leave a flagged residual correlation, and
        repeats until there are no more.
    free : list of str, optional
        Items whose response and time have curves of their own in each group.
    monotone_except : list of str, optional
        Items, or sides of them, that may fall whatever ``monotone`` says.
    pacing : "auto" or bool
        Whether the times have a second factor: on which items a person spends them. "auto" adds it if the data show
        it, to a model with splines on the normal scale. The paper's models get it only if it is True.
    anchors : Fit, path or DataFrame, optional
        An earlier fit, its folder, or a table of item parameters. Items of the same name keep their
        curves, and so fix the scale; the other items and the population's means and SDs are estimated on it. See
        `Fit.population` and `Fit.drift`. The basis, the scale and pacing are those of the anchors.
    anchors_except : list of str, optional
        Items, or sides of them, that are calibrated anew although ``anchors`` has them.
    anchors_ignore : list of str, optional
        Columns of a table of anchors to pass over, by name or pattern. Any other numbers must be understood.

    Examples
    --------
    >>> import bayes_spfa as bs
    >>> data = bs.read_data(bs.simulate(300, 6), responses="y_*", times="t_*")
    >>> bs.Model(data, family="baseline").fit().converged
    True
    """

    def __init__(
        self,
        data: Data,
        *,
        basis: int | str = "auto",
        copula_basis: int | str = "auto",
        quadrature: str | int = "auto",
        monotone: str | Iterable[str] = "auto",
        smoothing: str | float | Mapping[str, str | float] = "auto",
        family: str | Mapping[str, str] = "auto",
        guessing: float | None = None,
        penalty: str = "software",
        prior: str = "default",
        scale: str = "auto",
        dependent: str | Iterable[str] = "auto",
        free: str | Iterable[str] | None = None,
        monotone_except: str | Iterable[str] | None = None,
        pacing: str | bool = "auto",
        anchors: Any = None,
        anchors_except: str | Iterable[str] | None = None,
        anchors_ignore: str | Iterable[str] | None = None,
        **unknown: Any,
    ) -> None:
        arguments = locals()
        if not isinstance(data, Data):
            raise InputError(f"Model takes the result of read_data, not a {type(data).__name__}.")
        keys = {name: arguments[name] for name in ModelSpec.declared()} | unknown
        super().__init__(data, **keys | {"anchors": _anchors(anchors, data, anchors_ignore)})
        self._starting_fit: Fit | None = None  # see `sample`; once set, it stays
        if isinstance(anchors, str | os.PathLike):
            self._inputs += (resolved(anchors) / INDEX if resolved(anchors).is_dir() else resolved(anchors),)

    def fit(
        self,
        *,
        starts: int | None = None,
        seed: int | None = 0,
        max_iterations: int = MAX_ITERATIONS,
        workers: int | None = None,
        scheduler: Any = None,
        checkpoint: str | Path | None = None,
    ) -> Fit:
        """Penalized marginal maximum likelihood, by EM.

        Parameters
        ----------
        starts : int, optional
            The first start is fixed, the others random. The best optimum is kept; `Fit.optima` lists all.
            By default there is one if all curves rise on the normal scale, and otherwise there are four.
        seed : int or None
            For the random starts and the folds. None takes a fresh one. On the normal scale the first four
            starts are the same for every seed.
        max_iterations : int
            Of EM, in each stage of a start.
        workers : int, optional
            Local cores to use; all by default.
        scheduler : str or dask.distributed.Client, optional
            A Dask cluster to run on instead.
        checkpoint : path, optional
            A folder that keeps each finished step, so that a rerun does only the rest.

        Returns
        -------
        Fit
            The estimate, without intervals.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, basis=6).fit(starts=1)
        >>> fit.converged, fit.scale
        (True, 'normal')
        """
        began, seed = time.perf_counter(), seed_of(seed)
        options = FitOptions.from_keys({"starts": starts, "seed": seed, "max_iterations": max_iterations})
        structure, steps = self._structure, Checkpoint.of(checkpoint, "fit")
        with Executor(workers, scheduler) as executor, explaining_breakdown(structure):
            while True:
                estimate = estimated(
                    self._spec,
                    structure,
                    self.data,
                    calibrating(structure, self._sample),
                    options,
                    executor,
                    steps,
                )
                if self._spec.dependent != FLAGGED:
                    break
                dependent = set(dict(estimate.structure.dependent))
                flagged = flagged_items(Fit(self, estimate, seed, {}).residual_correlations())
                if not (more := flagged - dependent - set(structure.anchored(TIMES))):
                    break
                structure = replace(structure, dependent=with_categories(dependent | more, self.data))
        fit = Fit(self, estimate, seed, {"fit": time.perf_counter() - began})
        if self._starting_fit is None and options == FitOptions():
            self._starting_fit = fit
        return fit._warned()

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
    ) -> Fit:
        """The posterior, by NUTS.

        It starts from `fit` with default options, which is made once, whatever else was fitted before. A model that
        `load` or `drop_flagged_times` made starts from the fit that it came with. To start from another, call its
        `Fit.sample`.

        Parameters
        ----------
        draws : int, optional
            Per chain. By default as many as the chains need to mix.
        model : pymc.Model, optional
            One from `to_pymc`, with whatever you have replaced or added. Its variables must be continuous.
        chains, tune, target_accept, seed, workers, scheduler, checkpoint : optional
            As in `Fit.sample`. The last three serve the penalized fit too.

        Returns
        -------
        Fit
            The posterior.
        """
        running = {"workers": workers, "scheduler": scheduler, "checkpoint": checkpoint}
        start = self._start(**running)
        return start.sample(
            draws, model=model, chains=chains, tune=tune, target_accept=target_accept, seed=seed, **running
        )

    def drop_flagged_times(
        self,
        draws: int = 100,
        *,
        starts: int | None = None,
        seed: int | None = 0,
        max_iterations: int = MAX_ITERATIONS,
        workers: int | None = None,
        scheduler: Any = None,
        checkpoint: Any = None,
    ) -> Fit:
        """The paper's procedure: fit, bootstrap, drop the times with flagged residuals, and repeat.

        Of two flagged times it drops the one in more flagged pairs, or else the later, and it keeps at least three. A
        flagged pair of two responses is left for you to judge. To keep the times instead, use ``dependent="flagged"``.

        Parameters
        ----------
        draws : int
            Of each round's bootstrap.
        starts : int, optional
            As in `fit`.
        seed : int or None
            The same seed gives the same result. None takes a fresh one.
        max_iterations : int
            Of EM, in each stage of a start.
        workers : int, optional
            Local cores to use; all by default.
        scheduler : str or dask.distributed.Client, optional
            A Dask cluster to run on instead.
        checkpoint : path, optional
            A folder that keeps each finished step and replicate, so that a rerun does only the rest.

        Returns
        -------
        Fit
            The last model's bootstrap. `Fit.dropped` records what went, in which round and why, and `Fit.model` is
            the reduced model.
        """
        shared = {"seed": seed_of(seed), "workers": workers, "scheduler": scheduler, "checkpoint": checkpoint}
        model, seconds, number = self, 0.0, 0
        dropped: list[dict[str, Any]] = []
        while True:
            fit = model.fit(starts=starts, max_iterations=max_iterations, **shared).bootstrap(draws, **shared)
            seconds, number = seconds + fit.seconds["fit"], number + 1
            if not (rows := times_to_drop(fit.residual_correlations(), model.data.time_items)):
                break
            dropped += [{"round": number, **row} for row in rows]
            model = model._without_times([str(row["item"]) for row in rows])
        fit = replace(fit, _dropped=tuple(dropped), _seconds={**fit.seconds, "fit": seconds})
        if model is not self:
            model._starting_fit = fit.penalized
        return fit

    def to_pymc(
        self,
        *,
        priors: Mapping[str, Callable[[str, tuple[str, ...]], Any]] | None = None,
        likelihood: bool = True,
    ) -> Any:
        """A new ``pymc.Model``: the posterior that `sample` draws from.

        Its quadrature and starting values come from the penalized fit from which that starts. The variable
        ``smoothing_sd`` holds the SD (n λ)^−½ of each smoothing parameter that was not given.

        Parameters
        ----------
        priors : dict, optional
            Maps the name of a batch of coefficients to a function ``(name, dims)`` that creates a PyMC
            variable of that name in place of ours.
        likelihood : bool
            False leaves out the Potential ``loglik``, so that you can give `observe` your own, from `person_loglik`.

        Returns
        -------
        pymc.Model
            With a variable for each batch of coefficients, and the marginal likelihood as the Potential ``loglik``.
            Printed, it shows each prior's range in the units of `Fit.items`.

        Notes
        -----
        These derived quantities mean the same in every file, and can take a prior by a Potential or an observed
        variable:

        - Along ``item``, the columns of `Fit.items` from ``discrimination`` to ``time_residual_sd``. What an item lacks
          is NaN.
        - At nine normal scores from −2 to 2, ``response_curve``, ``time_curve_seconds``, the rescaled ``time_curve``
          and ``ability_given_slowness``.
        - ``eta2`` and ``correlation``.

        The random variables are coefficients. A time's lie on an axis that is made from its own file.

        - ``time_coefficients`` and ``response_coefficients`` hold the items. The name gains ``_4`` for four categories,
          ``_monotone`` for what ``monotone`` lists, ``_nonmonotone`` for what is freed, ``_free``, or ``_given_2`` for
          a time that depends on a binary response. A rising curve's slopes are the softplus of its coefficients.
        - ``shared_time`` and ``shared_response`` hold the typical item and the effects of features, on which the items'
          priors are centred. Freed curves have their own, with the same endings.
        - ``copula`` or ``latent`` holds the dependence of the factors.
        - ``pacing_coefficients`` are the loadings before centring, ``pacing_link`` is atanh ρ, and ``pacing_shifts``
          are the effects of groups and covariates.
        - ``domain_links`` are logit λ², and ``domain_shifts`` the δ before centring.
        - ``group_coefficients`` and ``slopes`` belong to the groups and the covariates.
        - With anchors, which have no variable, ``ability_population`` and ``slowness_population`` are the mean and the
          log SD. Those of pacing are in ``pacing_link``.
        - ``rasch_coefficients`` holds all Rasch items: their intercepts, and the log of their slope; or, after those,
          the two values of ``ability_population`` if the anchors are Rasch items too.
        """
        from bayes_spfa._pymc.graph import build_model

        start = self._start()
        return build_model(
            start._posterior, start._reported, person_labels(self.data), priors or {}, likelihood
        )

    def person_loglik(self, pymc_model: Any, terms: Mapping[str, Callable[[Any], Any]] | None = None) -> Any:
        """Each person's marginal log-likelihood, for building a likelihood of your own.

        Parameters
        ----------
        pymc_model : pymc.Model
            From `to_pymc`.
        terms : dict, optional
            For "ability", "slowness" or "pacing", a function from that factor's nodes to a (persons, nodes) tensor of
            log-densities, such as those of a later outcome. They join the integral over the factors. The nodes are an
            array on the scale of `Fit.scores`, or a tensor if that scale is estimated, as with anchors. The function is
            called for several grids, so it must make no named variable.

        Returns
        -------
        pytensor.tensor.TensorVariable
            A differentiable vector with a value for each person of `data`, without their sampling weight. The times'
            density is that on their [0, 1] scale.
        """
        from bayes_spfa._pymc.likelihood import person_loglik

        start = self._start()
        return person_loglik(start._posterior, start._reported, pymc_model, terms or {})

    def observe(self, loglik: Any) -> Any:
        """Make these the persons' log-likelihoods, inside a model from ``to_pymc(likelihood=False)``.

        Parameters
        ----------
        loglik : pytensor.tensor.TensorVariable
            A value for each person: `person_loglik`, or any function of it.

        Returns
        -------
        pytensor.tensor.TensorVariable
            The Potential ``loglik``, which is their sum with the sampling weights. The values themselves are recorded
            as ``person_loglik``, for LOO and `compare`.
        """
        from bayes_spfa._pymc.likelihood import observe

        return observe(loglik, self._start()._posterior.sample.weights)

    def from_idata(self, idata: Any, model: Any = None) -> Fit:
        """Turn another sampler's draws of `to_pymc` into a `Fit`, with each person's log-likelihood.

        Parameters
        ----------
        idata : arviz.InferenceData or xarray.DataTree
            Its posterior must hold the model's coefficients under their own names.
        model : pymc.Model, optional
            The one that was sampled. Without it an extension shows only by added variables or by the sampler's
            log-density, and must be taken to have changed the likelihood, so that more methods refuse.

        Returns
        -------
        Fit
            It names the library that made the draws. Those without a chain's statistics, such as ADVI's, never count
            as converged.
        """
        start = self._start()
        return start._with(from_idata(start._posterior, start._reported, idata, model))

    def prior_predictive(self, draws: int = 100, *, seed: int | None = 0) -> Any:
        """Draw coefficients from the prior, and a data set from each.

        Most draws are exact. Those of a constrained prior, such as the paper's copula, each end a short Markov chain.

        Parameters
        ----------
        draws : int
            How many.
        seed : int or None
            The same seed gives the same result. None takes a fresh one.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            With the groups ``prior``, ``prior_predictive`` and ``observed_data``.
        """
        return prior_only(self._start(), whole("draws", draws, 1), seed_of(seed))

    def _start(self, **running: Any) -> Fit:
        return self._starting_fit or self.fit(**running)

    def _without_times(self, items: list[str]) -> Model:
        """They leave the settings that list them too."""
        data, settings = self.data.without_times(items), self.settings
        for key, names in settings.items():
            if isinstance(names, list):
                left = data.time_items if key == "dependent" else items_and_sides(data)
                settings[key] = [name for name in names if name in left]
        return Model(data, **settings)


class Fit(Methods):
    """A penalized estimate, alone or with bootstrap, Laplace or posterior draws.

    `Model.fit`, `Model.sample` and `load` make one. Every table and curve works for every method.

    Intervals are central, at ``level``, and mostly NaN for a penalized fit, which has no draws. An estimate is the
    statistic at the penalized estimate or, for a posterior, its mean. Where intervals are known not to cover,
    ``attrs["note"]`` says so.

    Attributes
    ----------
    model : Model
        What was fitted.
    """

    model: Model


def load(folder: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` or ``bayes-spfa fit`` wrote, in this or any earlier release.

    Nothing in it is run as code, or leads to other files.

    Parameters
    ----------
    folder : path
        The folder that holds ``fit.json``.

    Returns
    -------
    Fit
        With its data, its model and its draws.

    Raises
    ------
    InputError
        If the folder holds no fit, a damaged one, or one of a later format.
    """
    fit = store.load(folder, Model, Fit)
    fit.model._starting_fit = fit._without_draws
    return fit


def _anchors(given: Any, data: Data, ignored_columns: str | Iterable[str] | None) -> Anchors | None:
    path = Path(given).expanduser() if isinstance(given, str | os.PathLike) else None
    if isinstance(given, pd.DataFrame) or (path and not path.is_dir()):
        return anchors_of_table(given, data, ignored_columns)
    if ignored_columns:
        raise InputError(
            "anchors_ignore names columns of a table of anchors, and there is none. Leave it out."
        )
    if given is None or isinstance(given, Anchors):  # from `Model.settings`
        return given
    if isinstance(given, Fitted):
        return given._warned()._as_anchors(data, "the earlier fit")
    if path:
        return store.load(path, Setup, Fitted)._warned()._as_anchors(data, f"the fit {path.resolve().name!r}")
    raise InputError(
        f"anchors must be a fit, the folder of a saved fit, or a table of parameters, not a {type(given).__name__}."
    )
