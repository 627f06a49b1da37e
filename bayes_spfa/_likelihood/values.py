"""The named arrays that pass from the families' tables through the terms to the kernel.

A term changes some of them in place, and returns its way back. That takes the derivatives by the arrays as the term
left them, and changes them in place into those by the arrays as it found them. So a chain of terms is reverse-mode
differentiation by hand (Griewank & Walther, 2008).

Besides the fields of `Tables`, the kernel reads ``offsets 0`` and so on, which are added to each person's
log-likelihood at the nodes of an axis, and ``constants``, which are added after the integration.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Values = dict[str, Any]
Back = Callable[[Values], None]
Term = Callable[[Values], Back]


def through(terms: tuple[Term, ...], values: Values) -> Back:
    """The terms in turn, as one."""
    backs = [term(values) for term in terms]

    def back(by: Values) -> None:
        for each in reversed(backs):
            each(by)

    return back
