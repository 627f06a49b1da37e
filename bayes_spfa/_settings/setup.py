"""Data and settings, and the structure that they give. `Model` adds the ways of fitting it."""

from __future__ import annotations

import html
from typing import Any

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import Data
from bayes_spfa._data.anchor_categories import on_categories
from bayes_spfa._data.labels import listing
from bayes_spfa._data.ranges import on_ranges
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.anchors.matching import response_codings, time_ranges
from bayes_spfa._settings.spec import ModelSpec, with_constant_anchors
from bayes_spfa._structure import Structure


class Setup:
    def __init__(self, data: Data, **keys: Any) -> None:
        if not isinstance(data, Data):
            raise InputError(f"Model takes the result of read_data, not a {type(data).__name__}.")
        self._inputs = data._files  # which no output may replace
        data, keys = with_constant_anchors(data, keys)
        self._spec = ModelSpec.checked(data, **keys)
        if anchors := self._spec.anchors:
            data = on_categories(on_ranges(data, time_ranges(anchors)), response_codings(anchors))
        self._data = data
        self._sample = Sample.of_data(data, data.weights)
        self._structure = self._spec.structure(data, self._sample)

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
        parts = [
            f"{len(structure.names(k))} {spec.family[part]} {part}"
            for k, part in enumerate(("times", "responses"))
            if structure.names(k)
        ]
        parts += [f"guessing fixed at {spec.guessing:g}"] if spec.guessing else []
        parts += [spec.family["latent"]] * structure.is_joint
        parts += [phrase for part in structure.parts for phrase in part.describe()]
        parts += [f"dependent times of {listing(dict(structure.dependent), 3)}"] * bool(structure.dependent)
        parts += [f"free {listing(sorted(structure.free), 3)}"] * bool(structure.free)
        smoothing = ", ".join(f"{part} {spec.smoothing[part]}" for part in structure.smoothed_roles)
        return [
            f"Model: {', '.join(parts)}; {structure.size:,} coefficients; {self.data.n_persons:,} persons"
            + f"; {structure.scale} scale" * bool(structure.smoothed_roles),
            f"smoothing: {smoothing or 'none'}; quadrature: {spec.quadrature}; "
            f"monotone variables: {len(structure.monotone)}",
        ]

    def __repr__(self) -> str:
        return f"<{'; '.join(self._lines())}>"

    def _repr_html_(self) -> str:
        return f"<p>{'<br>'.join(map(html.escape, self._lines()))}</p>"
