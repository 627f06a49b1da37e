"""What a fit keeps of an extended PyMC model. It is plain data, so a saved fit needs none of the user's code."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import xarray as xr

from bayes_spfa._data.labels import listing

#: What an extension has made of the likelihood: nothing; the same with terms in the factors; or anything else.
PLAIN, WITH_TERMS, CHANGED = "plain", "terms", "changed"
#: The names, in a PyMC model, of the persons' Potential and of its pointwise values.
POTENTIAL, POINTWISE = "loglik", "person_loglik"
#: Pointwise values that would take more memory are not computed.
MOST_LOGLIK_BYTES = 4e9
#: The data sets of `Extension.arrays`.
GROUPS = ("posterior", "log_prior", "pointwise", "evidence")


@dataclass(frozen=True, eq=False)
class Extension:
    added: tuple[str, ...]  # the user's variables and Potentials
    replaced: tuple[str, ...] | None  # the priors that are not the package's; None if that is not known
    likelihood: str
    compute: Callable[[], dict[str, xr.Dataset]]

    @cached_property
    def arrays(self) -> dict[str, xr.Dataset]:
        """Any of the `GROUPS` may be empty.

        ``posterior`` has the added variables, and ``log_prior`` every term of the density but the persons' likelihood.
        ``pointwise`` has that, unweighted, if it is not the plain one and was recorded. ``evidence`` has for each
        factor with a term what that says of each person, over all draws: see `Evidence`.
        """
        return self.compute()

    def __str__(self) -> str:
        changes = [f"adds {listing(self.added)}"] if self.added else []
        changes += [f"replaces the prior of {listing(self.replaced)}"] if self.replaced else []
        if self.likelihood != PLAIN:
            verb = "changes" if self.replaced is not None else "may change"
            changes.append(
                "has terms in the factors" if self.likelihood == WITH_TERMS else f"{verb} the likelihood"
            )
        return "; ".join(changes)
