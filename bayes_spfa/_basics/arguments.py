"""Checks of single arguments."""

from __future__ import annotations

import math
import secrets
from numbers import Integral, Real
from typing import Any

from bayes_spfa._basics.errors import InputError


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        span = (
            f" between {above:g} and {below:g}"
            if below < math.inf
            else f" above {above:g}" * (above > -math.inf)
        )
        raise InputError(f"{name} must be a number{span}, not {value!r}.")
    return float(value)


def seed_of(seed: Any) -> int:
    """The given seed, or for None a fresh one, so that every result can record what repeats it."""
    return secrets.randbits(32) if seed is None else whole("seed", seed, 0)


def choice(name: str, value: Any, valid: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in valid:
        raise InputError(f"{name} must be one of {', '.join(map(repr, valid))}, not {value!r}.")
    return value
