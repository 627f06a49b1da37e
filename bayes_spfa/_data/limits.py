"""How large a data set may be."""

from bayes_spfa._errors import InputError

MAX_ITEMS = 2_000
MAX_CATEGORIES = 32
MAX_CELLS = 200_000_000
MIN_VARIABLES = 3  # on each factor that is present


def check_items(count: int, source: str) -> None:
    if count > MAX_ITEMS:
        raise InputError(
            f"{source} has {count:,} items; the limit is {MAX_ITEMS:,}. "
            "Check that responses, times and item name the right columns, or select fewer items."
        )


def check_cells(count: int, source: str) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"{source} has more than {MAX_CELLS:,} observed values, the limit that bounds memory. "
            "Fit a sample of the persons, then score the others in batches."
        )
