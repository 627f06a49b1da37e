"""Data and settings, and the structure that they give. `Model` adds the ways of fitting it."""

from __future__ import annotations

import html
from typing import Any

from bayes_spfa._data import Data
from bayes_spfa._data.labels import listing
from bayes_spfa._likelihood import Sample
from bayes_spfa._settings.assembly import assembled
from bayes_spfa._settings.resolving import resolved
from bayes_spfa._settings.spec import ModelSpec
from bayes_spfa._structure import Structure
from bayes_spfa._structure.batches import ROLES


class Setup:
    def __init__(self, data: Data, **keys: Any) -> None:
        self._inputs = data._files  # which no output may replace
        self._spec, self._data = resolved(ModelSpec.from_keys(keys), data)
        self._sample = Sample.of_data(self._data, self._data.weights)
        self._structure = assembled(self._spec, self._data, self._sample)

    @property
    def data(self) -> Data:
        """What the model is fitted to. An anchor has the range and the categories of its calibration."""
        return self._data

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that rebuild this model."""
        return self._spec.to_dict()

    def _lines(self, fitted: Structure | None = None) -> list[str]:
        structure, spec = fitted or self._structure, self._spec
        counts = {ROLES[kind]: len(structure.names(kind)) for kind in structure.kinds}
        phrases = [f"{count} {spec.family[role]} {role}" for role, count in counts.items()]
        phrases += [f"guessing fixed at {spec.guessing:g}"] if spec.guessing else []
        phrases += [spec.family["latent"]] * structure.is_joint
        phrases += [phrase for part in structure.parts for phrase in part.describe()]
        phrases += [f"dependent times of {listing(dict(structure.dependent), 3)}"] * bool(structure.dependent)
        phrases += [f"free {listing(sorted(structure.free), 3)}"] * bool(structure.free)
        smoothing = ", ".join(f"{role} {spec.smoothing[role]}" for role in structure.smoothed_roles)
        return [
            f"Model: {', '.join(phrases)}; {structure.size:,} coefficients; {self.data.n_persons:,} persons"
            + f"; {structure.scale} scale" * bool(structure.smoothed_roles),
            f"smoothing: {smoothing or 'none'}; quadrature: {spec.quadrature}; "
            f"monotone variables: {len(structure.monotone)}",
        ]

    def __repr__(self) -> str:
        return f"<{'; '.join(self._lines())}>"

    def _repr_html_(self) -> str:
        return f"<p>{'<br>'.join(map(html.escape, self._lines()))}</p>"
