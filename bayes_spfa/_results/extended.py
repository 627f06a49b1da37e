"""Which of a fit's results hold for an extended model.

Whatever is a function of the coefficients' draws alone does. A result that reads the persons needs the likelihood that
was sampled, and one that uses the penalized estimate or the prior needs the plain model. Each says so, or is refused.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Self

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.extension import CHANGED, PLAIN, POINTWISE, Extension
from bayes_spfa._likelihood import Sample
from bayes_spfa._likelihood.terms import Evidence
from bayes_spfa._results.draws import Draws
from bayes_spfa._structure import Structure

_WAY_OUT = (
    "To read its draws as those of the plain model, and leave the extension out, call as_plain() first."
)


class Extended:
    _draws: Draws | None

    @property
    def _structure(self) -> Structure:
        raise NotImplementedError

    def as_plain(self) -> Self:
        """The draws of an extended model, read as if they were the plain model's.

        The items and the population are then still those of the extended posterior, but the added variables are gone,
        and persons are scored and checked by the plain likelihood. That is right for persons whose outcome is not
        known, or for those inside a mixture's ordinary class. A note says so.

        Returns
        -------
        Fit
            For which no method refuses. A fit without an extension is returned as it is.
        """
        if self._draws is None or self._extension is None:
            return self
        note = f"These draws are of a model that {self._extension}. They are read here as the plain model's."
        return replace(self, _draws=replace(self._draws, extension=None, note=note))  # type: ignore[type-var]

    @property
    def _extension(self) -> Extension | None:
        return None if self._draws is None else self._draws.extension

    @property
    def _likelihood(self) -> str:
        return self._extension.likelihood if self._extension else PLAIN

    def _needs_plain_model(self, name: str) -> None:
        if self._extension:
            raise InputError(
                f"{name} knows only the plain model, and this fit's model {self._extension}. {_WAY_OUT}"
            )

    def _needs_plain_likelihood(self, name: str) -> None:
        if self._likelihood != PLAIN:
            self._needs_plain_model(name)

    def _needs_own_priors(self, name: str) -> None:
        if self._extension and self._extension.replaced != ():
            self._needs_plain_model(name)

    def _needs_posteriors(self, name: str, new: object = None) -> None:
        """Those of the persons. Terms in the factors are known for the fitted ones."""
        if self._likelihood == CHANGED or new is not None:
            self._needs_plain_likelihood(name if new is None else f"{name} of other persons")

    def _with_evidence(self, persons: Sample) -> Sample:
        """The fitted persons, with what any terms say of them."""
        if self._likelihood == PLAIN or self._extension is None:
            return persons
        axes = {factor.name: factor.axis for factor in self._structure.factors}
        evidence = (
            Evidence(axes[str(name)], values[f"{name}_node"].to_numpy(), values.to_numpy())
            for name, values in self._extension.arrays["evidence"].items()
        )
        return replace(persons, evidence=tuple(evidence))

    def _recorded_loglik(self) -> Array | None:
        """(draws, persons), unweighted; or None if it is the plain one."""
        if self._likelihood == PLAIN or self._extension is None:
            return None
        if POINTWISE not in (recorded := self._extension.arrays["pointwise"]):
            raise InputError(
                f"Each person's likelihood is not known, as this fit's model {self._extension}. End that model with "
                "model.observe(…) in place of a Potential of your own, or give it to from_idata as model."
            )
        return recorded[POINTWISE].to_numpy().reshape(-1, recorded.sizes["person"])
