"""Reads files of results, as mixid, mosquitto_sub, jq and Windows shells leave them."""

import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pydantic import ValidationError

from mixid.results.amendments import amended, latest_of
from mixid.results.listing import Entry
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid.results.text import CUT_SHORT, blocks_of, texts_of, values_of
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.source import GZIP_MAGIC, STANDARD_INPUT
from mixid_drivers.text import decode_text, encoding_of

SCHEMA = Result.model_fields["format_version"].default
BULKY = ("traces", "bench_evidence", "frequency_response")
"""The keys that are most of a result, and that maps and tables do not need."""

_HEAD_BYTES = 1 << 16
_RESULT_KEY = re.compile(r'[{,]\s*"(schema|run_id|parameters|bench_evidence)"\s*:')
_CURE = "make the file with `mixid replay LOG --json` or `mixid results`"

Listed = TypeVar("Listed", Result, Entry)


class Reading(NamedTuple):
    """The results, each once, and a line for everything that was passed over."""

    results: list[Result]
    notes: list[str]


class Outcomes(NamedTuple):
    """The same, with the proofs that lie among them."""

    results: list[Result]
    proofs: list[Proof]
    notes: list[str]

    @property
    def without_proofs(self) -> Reading:
        """For a job that has no use for proofs."""
        note = f"{len(self.proofs)} proof(s) passed over: they hold no parameters of the engine"
        return Reading(self.results, self.notes + [note] * bool(self.proofs))


def read_results(
    paths: Sequence[str | Path],
    on_progress: Callable[[float], object] = lambda _: None,
    without: Container[str] = (),
) -> Outcomes:
    """The results and proofs in some files; "-" is standard input. Raises InputError.

    Excluded runs are among them. `on_progress` is told the fraction that is read. The keys
    `without` are left out, to save memory.
    """
    outcomes: list[Result | Proof] = []
    notes: list[str] = []
    for done, path in enumerate(map(str, paths)):
        name, damage = "standard input" if path == STANDARD_INPUT else path, Damage()
        blocks = blocks_of(path, lambda part, done=done: on_progress((done + part) / len(paths)))  # type: ignore[misc]
        try:
            found = list(_outcomes(blocks, damage, without))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if not found:
            raise InputError(f"{name}: {'; '.join(['holds no results', *damage.notes, _CURE])}")
        outcomes += found
        notes += [f"{name}: {note}" for note in damage.notes]
    unique = each_once(each for each in outcomes if isinstance(each, Result))
    proofs = {each.id: each for each in outcomes if isinstance(each, Proof)}
    standing = amended(proofs.values(), latest_of(outcomes))
    return Outcomes(unique.results, standing, notes + unique.notes)


def append_outcomes(
    path: str | Path, make: Callable[[list[Result | Proof]], Sequence[Result | Proof]]
) -> None:
    """Add to a file, in its encoding, what `make` gives for those in it. Raises InputError."""
    if str(path) == STANDARD_INPUT or not Path(path).is_file():
        raise InputError("only a file of results can be changed; save them in one")
    results, proofs, notes = read_results([path])
    if not (more := make([*results, *proofs])):
        return
    if any(CUT_SHORT in note for note in notes):
        raise InputError(f"{path}: its last line is cut short; repair or delete that first")
    plain = b"".join(blocks_of(str(path)))
    text = "".join(json.dumps(it.model_dump(), separators=(",", ":")) + "\n" for it in more)
    text = "\n" * (not plain.rstrip(b"\0").endswith((b"\n", b"\r"))) + text
    encoding = encoding_of(plain) or "ascii"
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if plain.startswith(b"\xff") else "-be"
    data = text.encode(encoding.removesuffix("-sig"))
    try:
        with Path(path).open("a+b") as file:
            file.seek(0)
            is_packed = file.read(len(GZIP_MAGIC)) == GZIP_MAGIC
            file.seek(0, io.SEEK_END)
            file.write(gzip.compress(data) if is_packed else data)
    except OSError as error:
        raise InputError(f"{path}: cannot write the file: {error.strerror}") from None


def holds_results(path: str) -> bool:
    """Whether a file begins as results do, and not as a recording. A pipe cannot be looked into."""
    try:
        if path == STANDARD_INPUT or not Path(path).is_file():
            return False
        with Path(path).open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(GZIP_MAGIC):
            head = zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES)
    except (OSError, zlib.error):
        return False
    return bool(_RESULT_KEY.search(decode_text(head)))


def distinct(results: Iterable[Result]) -> Reading:
    """Those that may be used: each once, and none of an excluded run."""
    results, notes = each_once(results)
    if runs := list({it.run_id: it for it in results if it.excluded}.values()):
        first = f"the first being {runs[0].run_id}: {runs[0].excluded}"
        notes.append(f"{len(runs)} excluded run(s) left out, {first}")
    return Reading([result for result in results if not result.excluded], notes)


def each_once(results: Iterable[Result]) -> Reading:
    """Delivery is at least once, and a run may have been replayed twice, refined or amended."""
    results = list(results)
    kept: dict[object, Result] = {}
    revised = set()
    for result in results:
        key = (result.id, result.bank, result.speed_rpm, result.load_pct)
        earlier = kept.get(key, result)
        if (earlier.status, earlier.parameters) != (result.status, result.parameters):
            revised.add(key)
        kept[key] = result
    note = f"{len(revised)} result(s) occur again with other values; the last of each is used"
    standing = amended(current(list(kept.values())), latest_of(results))
    return Reading(standing, [note] if revised else [])


def current(results: Sequence[Listed]) -> list[Listed]:
    """Without those that another supersedes. That takes their place, so runs stay in order."""
    ids = {result.id for result in results}
    newer = {old: each for each in results if (old := each.supersedes) in ids and old != each.id}
    return [_newest(each, newer) for each in results if each.supersedes not in newer]


def _newest(result: Listed, newer: Mapping[str, Listed]) -> Listed:
    for _ in newer:  # no more often, whatever an edited file says
        if result.id not in newer:
            break
        result = newer[result.id]
    return result


def _outcomes(
    blocks: Iterable[bytes], damage: Damage, without: Container[str]
) -> Iterator[Result | Proof]:
    for line, value in values_of(texts_of(blocks), damage):
        for fields in value if isinstance(value, list) else [value]:
            if isinstance(fields, dict) and fields.keys() & {"schema", "status", "parameters"}:
                yield _outcome(_less(fields, without), line)
            else:
                damage.count("messages that are not results skipped", line)


def _less(fields: dict[str, Any], keys: Container[str]) -> dict[str, Any]:
    kept = {key: each for key, each in fields.items() if key not in keys}
    if isinstance(checks := kept.get("checks"), dict):
        kept["checks"] = {key: each for key, each in checks.items() if key not in keys}
    return kept


def _outcome(fields: dict[str, Any], line: int) -> Result | Proof:
    schema = fields.get("schema", SCHEMA)
    if isinstance(schema, int | float) and schema > SCHEMA:
        raise InputError(
            f"line {line} has schema {schema}, and this mixid reads schema {SCHEMA}; upgrade mixid"
        )
    kind = Proof if fields.keys() & {"in_ecu", "banks"} and "bank" not in fields else Result
    try:
        return kind.model_validate({key: each for key, each in fields.items() if each is not None})
    except ValidationError as error:
        first = error.errors()[0]
        # Where a key may hold several kinds of record, the path names the kind too.
        keys = (key for key in map(str, first["loc"]) if not key[:1].isupper())
        raise InputError(
            f"line {line} is not a valid {kind.__name__.lower()} at"
            f" {'.'.join(keys)}: {first['msg'].lower()}; repair or delete it"
        ) from None
