"""Standard output and error, whose encoding may be a Windows code page with no Greek letters."""

import codecs
import errno
import io
import json
import os
import re
import sys

from mixid_drivers.text import encodable

_SPELT = {"α": "alpha", "β": "beta", "λ": "lambda", "τ": "tau", "±": "+/-", "−": "-"}
_SPELL_OUT = "mixid.spell_out"
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")


def prepare_streams() -> None:
    """Let no character fail to print, and end the lines of output alike on every system."""
    codecs.register_error(_SPELL_OUT, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELL_OUT, newline="\n")


def output_is_utf8() -> bool:
    """If not, only ASCII is safe in what will be read as UTF-8, as JSON and TOML are."""
    return codecs.lookup(sys.stdout.encoding or "ascii").name == "utf-8"


def printable_json(text: str) -> str:
    """The same JSON, in ASCII unless standard output is UTF-8."""
    if output_is_utf8():
        return text
    return _NOT_ASCII.sub(lambda found: json.dumps(found[0])[1:-1], text)


def is_closed_pipe(error: OSError) -> bool:
    """Whether the reader of the output has gone. Windows reports that as an invalid argument."""
    if sys.platform == "win32" and error.errno == errno.EINVAL and error.filename is None:
        return True
    return isinstance(error, BrokenPipeError)


def discard_output() -> None:
    """Keep Python from flushing into a closed pipe as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    return "".join(_SPELT.get(each) or encodable(each, "ascii") for each in lacking), error.end
