"""The error that bad input raises."""


class InputError(Exception):
    """Unusable input or settings. The message is one line that names the cause and the cure."""
