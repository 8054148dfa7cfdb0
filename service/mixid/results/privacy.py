"""Takes passwords and keys out of text that leaves this computer."""

import re
from collections.abc import Iterable

from mixid.results.amendments import Amendable

REMOVED = "[removed]"
_PASSWORD = "pass(?:word|wort|wd|phrase)|kennwort"
SECRET_WORDS = f"{_PASSWORD}|pwd|secret|token|key"
_TEXTS = ("source", "comment", "excluded", "reason")
_LOGIN = re.compile(r"(?<=://)\S*@")
_PEM = re.compile(r"-----BEGIN [A-Z ]*KEY-----.*?(-----END [A-Z ]*KEY-----|\Z)", re.S)
_ASSIGNED = re.compile(
    rf"""((?:{SECRET_WORDS}|\bpass|\bpw)["']?\s*[=:]\s*|(?:{_PASSWORD})\s+(?:ist?\s+)?)"""
    r"""("[^"]*"|'[^']*'|\S+)""",
    re.I,
)


def without_secrets(text: str, known: Iterable[str] = ()) -> str:
    """Without a URL's login, a private key, the x of "password = x", and the `known` passwords."""
    text = _ASSIGNED.sub(rf"\1{REMOVED}", _PEM.sub(REMOVED, _LOGIN.sub("", text)))
    for secret in known:
        text = text.replace(secret, REMOVED)
    return text


def outcome_without_secrets(outcome: Amendable, known: Iterable[str]) -> Amendable:
    """The same for all that people have written in it, or that may quote a bus's address."""
    texts = {key: text for key in _TEXTS if (text := getattr(outcome, key))}
    changes: dict[str, object] = {key: without_secrets(text, known) for key, text in texts.items()}
    if notes := getattr(outcome, "notes", None):
        changes["notes"] = tuple(without_secrets(note, known) for note in notes)
    return outcome.model_copy(update=changes)
