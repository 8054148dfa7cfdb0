"""The error that bad input raises."""

from mixid_drivers.text import valid_unicode


class SentenceError(Exception):
    """An error whose message may go into JSON, even if it holds a path that is not UTF-8."""

    def __str__(self) -> str:
        return valid_unicode(super().__str__())


class InputError(SentenceError):
    """Unusable input or settings. The message is one line that names the cause and the cure."""
