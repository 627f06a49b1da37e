"""What a user is told when a curve grows so sharp that the arithmetic fails."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._structure import Structure


class BreakdownError(InputError):
    """The coefficients have left the range of the numbers."""


def remedies(structure: Structure) -> str:
    """For a fit that more iterations would not mend."""
    advice = [
        "More iterations are unlikely to help.",
        *(part.REMEDY for part in structure.parts if part.REMEDY),
    ]
    if structure.time_names:
        advice.append(
            "Leave out times that are tied, or copies of others, with drop_times, and trim any huge weight."
        )
    if structure.smoothed_roles:
        advice.append(
            'Leave any smoothing to the default, or fit family="baseline", whose curves cannot spike.'
        )
    else:
        advice.append("Leave out items that few persons answered, or take a family with fewer parameters.")
    return " ".join(advice)


@contextmanager
def explaining_breakdown(structure: Structure) -> Iterator[None]:
    """Turns a failure of linear algebra into an error with advice."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise BreakdownError(
            f"The fit broke down, as a curve grew too sharp to compute with. {remedies(structure)}"
        ) from error
