"""The error and the warning that vid2dae raises on purpose."""


class InputError(ValueError):
    """The input or an option cannot be used. The message names the cause and the way out."""


class Vid2daeWarning(UserWarning):
    """A result was produced, but something about it needs the user's attention."""
