"""The kinds of variable, and the general factor that each kind measures."""

TIMES, RESPONSES = KINDS = 0, 1
KIND_NAMES = ("time", "response")
#: The first two axes of the grid. The table of a kind's variables has the nodes of the axis with the same number.
SLOWNESS, ABILITY = 0, 1
FACTORS = ("slowness", "ability")
