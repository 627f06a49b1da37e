"""Opening a saved fit."""

from __future__ import annotations

import os

from bayes_spfa._api.model import Fit, Model
from bayes_spfa._storage import store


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
    fit.model._penalized = fit.penalized
    return fit
