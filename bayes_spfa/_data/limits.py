"""How large a data set may be."""

from bayes_spfa._basics.errors import InputError

MAX_ITEMS = 2_000
MAX_CATEGORIES = 32
MAX_GROUPS = 200
MAX_TERMS = 200
MAX_CELLS = 200_000_000
MIN_VARIABLES = 3  # on each factor that is present
MAX_LINE = 1 << 23  # characters
#: Tables pack to a twentieth or, if nearly empty, a two-hundredth. One repeated byte packs to a thousandth.
MAX_EXPANSION = 500
_ALWAYS_UNPACKED = 1 << 24  # bytes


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


def check_line(length: int, source: str) -> None:
    if length > MAX_LINE:
        raise InputError(
            f"{source} has a line of more than {MAX_LINE >> 20} MB, the limit that bounds memory. "
            "Check that it is a table with a line for each row, or save it without its longest texts."
        )


def check_expansion(size: int, packed: int, source: str) -> None:
    if size > max(_ALWAYS_UNPACKED, MAX_EXPANSION * packed):
        raise InputError(
            f"{source} unpacks to more than {MAX_EXPANSION} times its size, the limit that bounds memory. "
            "If it is a real table, save it without compression, or as CSV."
        )
