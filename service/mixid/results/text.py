"""The JSON values in a file of results, which is read in pieces, as it may have hundreds of MB."""

import contextlib
import gzip
import itertools
import json
import re
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from io import BufferedReader
from pathlib import Path
from typing import Any, cast

from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.source import BLOCK_BYTES, GZIP_MAGIC, STANDARD_INPUT
from mixid_drivers.text import as_utf8

MAX_BYTES = 1 << 29
"""Some 20,000 results."""
CUT_SHORT = "is cut short and was skipped"

_BETWEEN = re.compile(r"[\s\ufeff\x1a]*")
_JSON = re.compile(r"\{|\[\s*([{\]]|\Z)")
_TOPIC = re.compile(r"[^{\n]*?mixid/(?P<bench>[^/\n]+)/\w+[ \t]+(?=\{)")


def blocks_of(
    path: str, on_progress: Callable[[float], object] = lambda _: None
) -> Iterator[bytes]:
    """The unpacked content. Raises InputError."""
    too_large = f"is over {MAX_BYTES >> 20} MiB; keep only the results of one campaign"
    if path == STANDARD_INPUT and not sys.stdin:
        return
    try:
        with contextlib.ExitStack() as stack:
            file: BufferedReader[Any]
            if path == STANDARD_INPUT:
                file, size = BufferedReader(cast(Any, sys.stdin.buffer)), 0
                stack.callback(file.detach)
            else:
                file, size = stack.enter_context(Path(path).open("rb")), Path(path).stat().st_size
            if size > MAX_BYTES:
                raise InputError(too_large)
            content = gzip.open(file) if file.peek(2).startswith(GZIP_MAGIC) else file  # noqa: SIM115
            read = 0
            while block := content.read(BLOCK_BYTES):
                if (read := read + len(block)) > MAX_BYTES:
                    raise InputError(too_large)
                yield block
                on_progress(file.tell() / size if size else 0.0)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError("the gzip archive is damaged; copy the file again") from None
    except OSError as error:
        raise InputError(f"cannot read the results: {error.strerror}") from None


def texts_of(blocks: Iterable[bytes]) -> Iterator[str]:
    """Pieces of whole lines, each ended by a plain newline, but perhaps the last."""
    parts: list[bytes] = []
    for block in as_utf8(blocks):
        # NULs are left by a power loss, and by PowerShell's >> when it adds UTF-16 to UTF-8.
        lines, newline, rest = block.replace(b"\0", b"").rpartition(b"\n")
        if newline:
            yield _text(b"".join([*parts, lines, newline]))
            parts = []
        parts.append(rest)
    if any(parts):
        yield _text(b"".join(parts))


def _text(utf8: bytes) -> str:
    return (re.sub(rb"\r+\n?", b"\n", utf8) if b"\r" in utf8 else utf8).decode()


def values_of(texts: Iterator[str], damage: Damage) -> Iterator[tuple[int, Any]]:
    """Each JSON value, after its first line. It may span lines, or follow a topic."""
    decoder, benches = json.JSONDecoder(), set()
    text, line, start, end = "", 1, 0, 0
    while True:
        place = _skip(_BETWEEN, text, end)
        line, start = line + text.count("\n", start, place), place
        if start == len(text):
            if not (text := next(texts, "")):
                return
            start = end = 0
            continue
        if topic := _TOPIC.match(text, start):
            benches.add(topic["bench"])
            start = topic.end()
        if len(benches) > 1:
            raise InputError(
                f"holds results of the benches {' and '.join(sorted(benches))}; keep those of one"
            )
        end = text.find("\n", start) + 1 or len(text)
        if not _JSON.match(text, start):
            if '"parameters"' in text[start:end]:
                raise InputError(f"line {line} is a damaged result; repair or delete it")
            damage.count("lines that are not JSON skipped", line)
            continue
        try:
            value, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            # As much again, so that a long value is parsed only a few times.
            wanted = (len(text) - start) // BLOCK_BYTES + 1
            goes_on = isinstance(error, json.JSONDecodeError) and error.pos == len(text)
            if goes_on and (more := "".join(itertools.islice(texts, wanted))):
                text, start, end = text[start:] + more, 0, 0
            elif end < len(text) or text.endswith("\n"):
                raise InputError(f"line {line} is not valid JSON; repair or delete it") from None
            else:
                damage.remark(f"line {line}, the last, {CUT_SHORT}")
        else:
            yield line, value


def _skip(pattern: re.Pattern[str], text: str, place: int) -> int:
    match = pattern.match(text, place)
    return match.end() if match else place
