"""What was learnt from the fitted data, and is applied unchanged to new persons."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import Cells
from bayes_spfa._data.labels import Label
from bayes_spfa._data.rounding import Clock, Pile, Rounding
from bayes_spfa._data.spec import DataSpec


@dataclass(frozen=True)
class Item:
    """An item as the source holds it, before testlets are formed."""

    name: str
    response_column: str | None
    time_column: str | None
    two_digit: bool = False  # a preset's code whose first digit tells the credit
    credit: tuple[tuple[Label, int], ...] = ()  # what a preset makes of each code that it has met
    shared_time: bool = False  # the time of a screen that holds several items
    flag_column: str | None = None  # of time-outs
    screen: str | None = None  # the item that holds the time which this one shares
    zero_is_time: bool = False  # whether a time of 0 is one that was rounded down, and not a missing one

    @property
    def columns(self) -> list[str]:
        return [column for column in (self.response_column, self.time_column) if column]

    @property
    def timed_as(self) -> str:
        """The name under which its time is held."""
        return self.screen or self.name


@dataclass(frozen=True)
class ResponseVariable:
    """A fitted response. A cell holds a position in ``categories``; ``scores`` runs alongside.

    A testlet's category is its members' positions in ``member_categories``, read as a mixed-radix
    number whose first member is the lowest digit.
    """

    name: str
    categories: tuple[Label, ...]
    scores: tuple[float, ...]
    member_categories: tuple[tuple[Label, ...], ...] = ()


@dataclass(frozen=True)
class ConstantResponse:
    """A response that everyone gave alike. It is not fitted, but counts in a total."""

    name: str
    category: Label
    score: float
    domain: str = ""


def to_seconds(values: Any, low: Any, high: Any) -> Any:
    """From rescaled log times and the ends of their ranges, as arrays or labelled arrays."""
    return 10 ** (low + values * (high - low))


@dataclass(frozen=True)
class TimeVariable:
    """A fitted time. A cell holds (log10 seconds − low) / (high − low).

    If any time is censored, ``high`` lies beyond the longest. ``limits`` then holds the limit on the same scale or,
    if it varies from person to person, an even grid that covers the limits. If times are rounded or piled, the
    range holds their whole intervals.
    """

    name: str
    low: float
    high: float
    limits: tuple[float, ...] = ()
    clock: Clock | None = None  # if it is coarse
    piles: tuple[Pile, ...] = ()

    def __post_init__(self) -> None:
        """Stored, a clock and a pile are plain lists."""
        object.__setattr__(self, "clock", Clock(*self.clock) if self.clock else None)
        object.__setattr__(self, "piles", tuple(Pile(*pile) for pile in self.piles))

    @property
    def rounding(self) -> Rounding | None:
        logs = Rounding.of(self.clock, self.piles)
        return logs and logs.rescaled(self.low, self.high)

    def seconds(self, values: Any) -> Any:
        return to_seconds(values, self.low, self.high)

    def recorded_seconds(self, values: Array) -> Array:
        """The same for cells, with a 0 where the clock showed one."""
        seconds = self.seconds(values)
        return np.where(np.isclose(seconds, self.clock.zero), 0.0, seconds) if self.clock else seconds


@dataclass(frozen=True)
class Term:
    """A column of the latent regression: a covariate, or the indicator of one of its levels or of its being missing."""

    name: str
    column: str
    kind: str  # "number", "level", "reference" (a level without a column), or "missing"
    value: Label = 0  # the level, or for a number the mean that stands in where it is missing


@dataclass(frozen=True)
class Thresholds:
    """In seconds, for the items that have one."""

    rapid: dict[str, float] = field(default_factory=dict)  # a quicker answer is a guess
    short: dict[str, float] = field(default_factory=dict)  # a shorter time is not fitted, but its answer is
    skip: dict[str, float] = field(default_factory=dict)  # nor is a shorter time that has no answer
    only_mark: bool = False  # whether the curves were calibrated with the guesses, which then stay

    @property
    def exist(self) -> bool:
        return bool(self.rapid or self.short or self.skip)


@dataclass(frozen=True)
class Recipe:
    """Everything needed to turn a source into cells."""

    spec: DataSpec  # with every reference to an item spelt as its name
    items: tuple[Item, ...]
    responses: tuple[ResponseVariable, ...]
    times: tuple[TimeVariable, ...]
    trim_bounds: dict[str, tuple[float, float]]  # seconds; kept for dropped times, which still trim
    one_time: tuple[str, ...] = ()  # the testlets whose members all carry the same time, their page's
    timeout_seconds: dict[str, float] = field(default_factory=dict)  # for time-outs that have no time
    thresholds: Thresholds = field(default_factory=Thresholds)
    groups: tuple[Label, ...] = ()
    terms: tuple[Term, ...] = ()
    replicate_factor: float = 0.0  # a variance is this times the replicates' sum of squared deviations
    wrong: dict[str, Label] = field(default_factory=dict)  # the response that an item scored as wrong gets
    #: Whether everyone was given the same items, so that their order shows who stopped early.
    one_form: bool = False
    domains: dict[str, tuple[str, ...]] = field(default_factory=dict)  # their responses, if there are several
    constants: tuple[ConstantResponse, ...] = ()
    #: With all their categories: the constant responses, and those that have a category which is not fitted.
    full_responses: tuple[ResponseVariable, ...] = ()

    @property
    def rapid_seconds(self) -> dict[str, float]:
        return self.thresholds.rapid

    @property
    def scored_names(self) -> tuple[str, ...]:
        """The responses that can count in a total: the fitted ones, and then the constant ones."""
        return (*(answer.name for answer in self.responses), *(constant.name for constant in self.constants))

    @property
    def time_of_responses(self) -> Array:
        """For each response, the position of its item's time or of its screen's; or −1."""
        places = {time.name: k for k, time in enumerate(self.times)}
        screens = {item.name: item.screen for item in self.items}
        holders = [screens.get(self.members(answer.name)[0]) or answer.name for answer in self.responses]
        return np.array([places.get(name, -1) for name in holders], dtype=np.int64)

    @property
    def term_names(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.terms if term.kind != "reference")

    def total_seconds(self, times: Cells) -> Array:
        """Each person's, over their cells."""
        low, high = np.reshape([(time.low, time.high) for time in self.times], (-1, 2))[times.variable].T
        return np.bincount(times.person, to_seconds(times.value, low, high), times.n_persons)

    def members(self, name: str) -> tuple[str, ...]:
        """The items that a variable is made of."""
        return self.spec.members(name)
