"""What the columns of other programs' item tables mean.

The conventions are those of the manuals and sources of mirt 1.46, TAM 4.3, irtQ 1.0, catR 3.17 and LNIRT 0.5. A row is
read by taking its cells out one by one, so a cell that no convention accounts for is left over, and refused.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.special import expit

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.labels import caseless, listing
from bayes_spfa._parts.anchors.parametric import Parametric

#: The factor on a normal ogive's parameters that gives the nearest logistic curve, which is within 0.01 of it.
OGIVE_SCALE = 1.702
#: A parameter's key, and the other names that it goes by.
_SYNONYMS = {
    "a": ("discrimination", "slope", "alphaj"),
    "b": ("difficulty", "location", "bj", "lambdaj"),
    "g": ("c", "guess", "guessing", "pseudo_guessing", "lower_asymptote"),
    "u": ("upper_asymptote", "inattention"),
    "scaling": ("scaling_constant",),
    "itemtype": ("model",),
}
_KEYS = {name: key for key, names in _SYNONYMS.items() for name in names}
#: Those of LNIRT's posterior means, which tell its table from any other, and its names for them as arguments.
_LNIRT = {
    "item_discrimination": "alpha",
    "item_difficulty": "beta",
    "item_guessing": "g",
    "time_discrimination": "phi",
    "time_intensity": "lambda",
}
_ITEM_TIME = ("typical_time", "time_discrimination", "time_residual_sd")
_LNIRT_TIME = ("lambda", "sigma2")
_OF_A_CURVE = re.compile(
    r"[abdgu]|intercept|logit_[gu]|(a|ak|b|c|d|alpha|betaj|delta|deltaj|par_|tau_cat|axsi_cat)\d+|b_cat\d+_dim1"
)
_OTHER_PARAMETERS = {"alpha", "beta", "phi", "scaling", "cats", "reversed", "pacing_loading"}
#: Errors, intervals, counts and fit statistics, and what TAM repeats of its other columns.
_CHANGES_NO_CURVE = re.compile(r"se_.+|.+_(se|lower|upper|edf|rmsd)|rmsd|column|falls|n|m|est_guess|xsi_item")
_MODELS = {
    "logistic": ("2pl", "2plm", "3pl", "3plm", "3plu", "4pl", "drm", "spline"),
    "rasch": ("rasch", "1pl", "1plm", "pcm", "rsm"),
    "gpcm": ("gpcm", "gpcmirt"),
    "graded": ("graded", "grm", "mgrm"),
    "nominal": ("nominal", "nrm"),
}
_MODEL_OF = {name: model for model, names in _MODELS.items() for name in names}


def spelling(column: str) -> str:
    """``logit(g)``, and the ``logit.g.`` that R makes of it, are both ``logit_g``."""
    return re.sub(r"[\W_]+", "_", str(caseless(column))).strip("_")


def column_keys(columns: Collection[str]) -> dict[str, str]:
    """The key of each column. ``D`` beside ``d`` is the scaling constant; alone, `Row` tells by its value."""
    synonyms = _KEYS | _LNIRT if "time_intensity" in map(spelling, columns) else _KEYS
    keys = {column: synonyms.get(spelling(column), spelling(column)) for column in columns}
    return keys | {"D": "scaling"} if {"d", "D"} <= set(columns) else keys


def is_parameter(key: str) -> bool:
    return bool(_OF_A_CURVE.fullmatch(key)) or key in (*_OTHER_PARAMETERS, *_ITEM_TIME, *_LNIRT_TIME)


def changes_no_curve(key: str) -> bool:
    return bool(_CHANGES_NO_CURVE.fullmatch(key))


def alpha_and_beta(source: str, keys: Collection[str], data_have_responses: bool) -> str:
    """Whose they are: "lnirt", "tam" or "time", where they are van der Linden's (2006)."""
    if "lambda" in keys:
        return "lnirt"
    if any(key.startswith("tau_cat") for key in keys):
        return "tam"
    has_other_curves = any(_OF_A_CURVE.fullmatch(key) for key in set(keys) - {"g", "u"})
    if has_other_curves or "phi" in keys or not data_have_responses or not {"alpha", "beta"} & set(keys):
        return "time"
    if "itemtype" in keys:
        return "tam"
    raise InputError(
        f"In {source}, alpha and beta could be the parameters of a response or of a time. If they are TAM's slope and "
        "difficulty, name them a and b. If they are LNIRT's, add its phi, lambda and Sigma2. If they are van der "
        "Linden's time discrimination and intensity, add a column phi that is 1."
    )


class LogTime(NamedTuple):
    """ln seconds ~ Normal(mean + slope · slowness, sd²)."""

    mean: float
    slope: float
    sd: float


@dataclass
class Row:
    """An item's cells that are not empty and not yet read, by their keys."""

    source: str
    item: str
    cells: dict[str, float]
    columns: dict[str, str]  # of each key that the table has
    itemtype: str
    greek: str  # from `alpha_and_beta`

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(f"In {self.source}, item {self.item!r} {problem}")

    def take(self, key: str, default: float | None = None) -> float:
        if key not in self.cells and default is None:
            self.refuse(f"has no {self.columns.get(key, key)}. Fill it in, or remove the row.")
        return self.cells.pop(key, default or 0.0)

    def series(self, pattern: str, first: int = 1) -> Array:
        """The cells that ``pattern`` names with the numbers from ``first`` on, up to an empty one."""
        values: list[float] = []
        while (key := pattern.format(first + len(values))) in self.cells:
            values.append(self.cells.pop(key))
        return np.array(values)

    def has(self, *keys: str) -> bool:
        return any(key in self.cells for key in keys)

    def check_all_read(self) -> None:
        if left := [self.columns[key] for key in self.cells]:
            self.refuse(
                f"has {listing(left)}, which no known model has together with its other parameters. Keep the "
                "columns of one form; anchors_ignore leaves a column out."
            )

    def time(self) -> LogTime | None:
        if self.greek == "lnirt" and self.has("lambda", "phi", "sigma2"):
            return LogTime(self.take("lambda"), self.take("phi", 1.0), np.sqrt(self.take("sigma2")))
        if self.has(*_ITEM_TIME):
            seconds, slope, sd = map(self.take, _ITEM_TIME)
            return LogTime(np.log(seconds), slope, np.hypot(sd, self.take("pacing_loading", 0.0)))
        if self.greek == "time" and self.has("alpha", "beta"):
            return LogTime(self.take("beta"), self.take("phi", 1.0), 1 / self.take("alpha"))
        self.take("phi", 1.0)
        return None

    def response(self) -> list[Parametric]:
        """Its curve; none if the row has none; or two, if it could be a partial credit or a graded item."""
        if self.itemtype and self._model is None:
            known = ", ".join(name for names in _MODELS.values() for name in names if name != "spline")
            self.refuse(f"has the model {self.itemtype!r}. Anchors can be {known}. Remove the row.")
        scaling, asymptotes = self._scaling(), self._asymptotes()
        count, is_reversed = self.take("cats", 0.0), self.take("reversed", 0.0)
        curves = self._curves()
        if curves and count and count != len(curves[0].lines):
            self.refuse(
                f"has cats = {count:g}, but the parameters of {len(curves[0].lines)}. Correct either."
            )
        if curves and len(curves[0].lines) > 2 and asymptotes != (0, 1):
            self.refuse("has asymptotes and more than two categories. Empty its asymptotes' cells.")
        curves = [curve._replace(lines=scaling * curve.lines, asymptotes=asymptotes) for curve in curves]
        return [curve.reversed() for curve in curves] if is_reversed else curves

    @property
    def _model(self) -> str | None:
        return _MODEL_OF.get(spelling(self.itemtype))

    def _scaling(self) -> float:
        """It also settles ``d``. Beside a difficulty that is catR's upper asymptote or, above 1, the constant."""
        has_difficulty = self.has("b", "b1", "beta" * (self.greek != "time"), "par_2", "betaj1", "deltaj1")
        if self.has("d") and has_difficulty:
            is_constant = self.cells["d"] > 1 or (self.cells["d"] == 1 and self.has("u", "logit_u"))
            if not self.has(key := "scaling" if is_constant else "u"):
                self.cells[key], self.columns = self.cells.pop("d"), self.columns | {key: self.columns["d"]}
        scaling = self.take("scaling", 1.0)
        if not (scaling == 1 or abs(scaling - OGIVE_SCALE) < 0.05):
            self.refuse(
                f"has {self.columns['scaling']} = {scaling:g}, but a scaling constant is 1 or about 1.7, and an upper "
                "asymptote at most 1. If it is an intercept, leave it out with anchors_ignore."
            )
        return scaling

    def _asymptotes(self) -> tuple[float, float]:
        if self.has("par_3") and (self._model == "logistic" or spelling(self.itemtype) == "1plm"):
            self.cells["g"] = self.cells.pop("par_3")
        lower, upper = (
            self.take(key) if self.has(key) else float(expit(self.take(f"logit_{key}", never)))
            for key, never in (("g", -np.inf), ("u", np.inf))
        )
        if not 0 <= lower < upper <= 1:
            self.refuse(
                f"has the lower asymptote {lower:g} and the upper {upper:g}. They need 0 ≤ lower < upper ≤ 1. Name "
                "logits logit(g) and logit(u), and an intercept d."
            )
        return lower, upper

    def _curves(self) -> list[Parametric]:
        if self.greek != "time" and self.has("alpha", "beta"):
            slope, beta = self.take("alpha"), self.take("beta")
            if self.greek == "lnirt":  # Φ(alpha · ability − beta)
                return [_nominal(OGIVE_SCALE * np.array([-beta]), OGIVE_SCALE * np.array([slope]))]
            taus = self.series("tau_cat{}")
            return [_partial_credit(slope, beta + taus if len(taus) else np.array([beta]))]
        if self.has("axsi_cat1"):  # TAM pads the slopes of an item that has fewer categories
            intercepts, slopes = -self.series("axsi_cat{}"), self.series("b_cat{}_dim1")
            return [self._of_equal_length(intercepts, slopes[: len(intercepts)])]
        if self.has("alpha1"):  # catR's nominal item
            return [self._of_equal_length(self.series("c{}"), self.series("alpha{}"))]
        if self.has("a2"):
            if not self.has("c1"):
                self.refuse(
                    "has the slopes a1 and a2, but anchors fix one ability. Give those of one factor."
                )
            intercepts, slopes = self.series("c{}"), self.series("a{}")  # mirt's, which sum to 0
            return [self._of_equal_length(intercepts[1:] - intercepts[0], slopes[1:] - slopes[0])]
        if self.has("par_1", "par_2"):
            if not self.itemtype:
                self.refuse("has irtQ's par.1 and par.2, but no model. Keep irtQ's column model.")
            return self._of_steps(self.take("par_1"), np.r_[self.take("par_2"), self.series("par_{}", 3)])
        if self.has("b", "b1", "betaj1", "deltaj1"):
            return self._of_difficulties(self._slope())
        if self.has("d", "intercept", "d1"):
            return [self._of_intercepts(self._slope())]
        if self.has("a", "a1"):
            lacking = next((key for key in ("b", "d", "b1", "d1") if key in self.columns), "b")
            self.take(lacking)  # which refuses the row
        return []

    def _slope(self) -> float:
        """A table without slopes is a Rasch table."""
        keys = [key for key in ("a", "a1") if key in self.columns]
        if not keys or (self._model == "rasch" and not self.has(*keys)):
            return 1.0
        return self.take(next((key for key in keys if self.has(key)), keys[0]))

    def _of_difficulties(self, slope: float) -> list[Parametric]:
        if self.has("betaj1"):
            return [self._graded(slope, -slope * self.series("betaj{}"))]
        if self.has("deltaj1"):
            return [_partial_credit(slope, self.series("deltaj{}"))]
        if self.has("b1"):
            return self._of_steps(slope, self.series("b{}"))
        location, column = self.take("b"), spelling(self.columns["b"])
        if column == "lambdaj":  # catR's rating scale
            return [_partial_credit(slope, location + self.series("delta{}"))]
        if column == "bj":  # and its modified graded item
            return [self._graded(slope, -slope * (location - self.series("c{}")))]
        return [_partial_credit(slope, np.array([location]))]

    def _of_steps(self, slope: float, steps: Array) -> list[Parametric]:
        """mirt writes a partial credit item's steps and a graded item's thresholds alike, but those are in order."""
        if self._model == "graded":
            return [self._graded(slope, -slope * steps)]
        could_be_graded = not self._model and len(steps) > 1 and (np.diff(slope * steps) > 0).all()
        graded = [self._graded(slope, -slope * steps)] if could_be_graded else []
        return [_partial_credit(slope, steps), *graded]

    def _of_intercepts(self, slope: float) -> Parametric:
        """mirt's own form. Only a graded item lacks both d0 and the scoring values ak."""
        if not self.has("d1"):
            return _nominal(np.array([self.take("d" if self.has("d") else "intercept")]), np.array([slope]))
        intercepts = self.series("d{}")
        if self._model == "graded" or not (self._model or self.has("d0", "ak0")):
            return self._graded(slope, intercepts)
        scoring = self.series("ak{}", 0) if self.has("ak0") else np.arange(len(intercepts) + 1.0)
        return self._of_equal_length(intercepts - self.take("d0", 0.0), slope * (scoring[1:] - scoring[0]))

    def _of_equal_length(self, intercepts: Array, slopes: Array) -> Parametric:
        if len(intercepts) != len(slopes) or not len(slopes):
            self.refuse("needs an intercept and a slope for each category. Fill them in, or remove the row.")
        return _nominal(intercepts, slopes)

    def _graded(self, slope: float, intercepts: Array) -> Parametric:
        if (np.diff(intercepts) >= 0).any():
            self.refuse(
                "reads as a graded item, but its thresholds are not in order. If it is a partial credit item, say "
                "gpcm in a column itemtype."
            )
        lines = self._of_equal_length(intercepts, np.full(len(intercepts), slope))
        return lines._replace(graded=len(intercepts) > 1)


def _nominal(intercepts: Array, slopes: Array) -> Parametric:
    """From the lines of the categories after the first."""
    return Parametric(np.vstack([np.zeros(2), np.column_stack([intercepts, slopes])]))


def _partial_credit(slope: float, steps: Array) -> Parametric:
    return _nominal(-slope * steps.cumsum(), slope * np.arange(1, len(steps) + 1))
