"""The errors and warnings that users can catch."""


class InputError(ValueError):
    """A file, value or setting cannot be used. The message names it and says what to do."""


class DataWarning(UserWarning):
    """Data was set aside, or looks wrong. ``data.report`` has the details."""


class ConvergenceWarning(UserWarning):
    """A fit should not be trusted as it stands. The message says what to try."""
