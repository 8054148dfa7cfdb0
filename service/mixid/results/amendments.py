"""What people say of a run afterwards: that it is excluded, or another comment.

A stored outcome is never changed. A bench's amendments are a file beside its store, to which lines
are only added, so they need neither the daemon nor the right to write the store itself.
"""

import contextlib
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path, PureWindowsPath
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from mixid.results.folders import RECORDINGS
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid.results.times import moment_of
from mixid_drivers.errors import InputError
from mixid_drivers.text import decode_text, valid_unicode

FILE_NAME = "amendments.ndjson"
MAX_TEXT_LENGTH = 1000
"""Of a comment or a reason. A result must still fit into a broker's message."""
_STALE_S = 5.0
"""A draft of this age was left by a program that died."""

Amendable = TypeVar("Amendable", Result, Proof)


class Amendment(BaseModel):
    """These keys of all a run's outcomes, as they are from now on."""

    model_config = ConfigDict(frozen=True, from_attributes=True)

    run_id: str
    comment: str | None = None
    excluded: str | None = None
    amended: str | None = None

    @property
    def changes(self) -> dict[str, str | None]:
        return self.model_dump(exclude={"run_id"})

    def followed_by(self, **changes: str | None) -> "Amendment":
        """It counts as later than this one, even on a computer whose clock is behind."""
        now, last = datetime.now(UTC), moment_of(self.amended)
        now = max(now, last + timedelta(microseconds=1)) if last else now
        return self.model_copy(update={**changes, "amended": f"{now:%Y-%m-%dT%H:%M:%S.%f}Z"})


def checked_text(text: str, what: str) -> str | None:
    """A comment or a reason as it is stored; None if it is blank. Raises InputError."""
    if len(text := valid_unicode(text).strip()) > MAX_TEXT_LENGTH:
        raise InputError(f"the {what} is over {MAX_TEXT_LENGTH} characters long; shorten it")
    return text or None


def latest_of(outcomes: Iterable[Result | Proof]) -> dict[str, Amendment]:
    """By run, what its copies say last, in whichever order they come."""
    marked = (each for each in outcomes if each.amended or each.excluded)
    ordered = sorted(marked, key=lambda each: (each.amended or "", bool(each.excluded)))
    return {each.run_id: Amendment.model_validate(each) for each in ordered}


def amended(outcomes: Iterable[Amendable], by_run: Mapping[str, Amendment]) -> list[Amendable]:
    """The outcomes as they stand. A replay goes with the run that its recording is named after."""

    def standing(outcome: Amendable) -> Amendable:
        found = by_run.get(outcome.run_id) or by_run.get(recorded_run(outcome))
        return outcome.model_copy(update=found.changes) if found else outcome

    return list(map(standing, outcomes) if by_run else outcomes)


def recorded_run(outcome: Result | Proof) -> str:
    """The id of the live run, if this is the replay of a daemon's recording."""
    return PureWindowsPath(outcome.source).name.split(".")[0]  # it takes either separator


def as_recorded(results: Sequence[Result], recording: str | Path) -> list[Result]:
    """The replay of a daemon's or a bundle's recording, with the amendments that lie there.

    So an excluded run does not come back by way of its recording. Raises InputError.
    """
    folder = Path(recording).absolute().parent
    return amended(results, read_amendments(folder.parent) if folder.name == RECORDINGS else {})


def read_amendments(folder: Path) -> dict[str, Amendment]:
    """The latest of each run in a bench's folder. Raises InputError."""
    return _parsed(_text(folder / FILE_NAME), folder / FILE_NAME)


def add_amendment(folder: Path, make: Callable[[Mapping[str, Amendment]], Amendment]) -> None:
    """`make` is given those so far, and no other program adds one meanwhile. Raises InputError.

    The file is replaced and not written to, as it may be another user's.
    """
    path = folder / FILE_NAME
    try:
        with _draft_of(path) as draft:
            text = _text(path)
            lines = [*text.split("\n"), make(_parsed(text, path)).model_dump_json()]
            with draft.open("w", encoding="utf-8", newline="\n") as file:
                file.writelines(f"{line.strip()}\n" for line in lines if line.strip())
                file.flush()
                os.fsync(file.fileno())
            draft.chmod(0o644)  # for the daemon, whoever wrote it; the folder keeps others out
            draft.replace(path)
    except OSError as error:
        cure = "use sudo" if isinstance(error, PermissionError) else "check the disk"
        raise InputError(f"{folder}: cannot note the change: {error.strerror}; {cure}") from None


@contextlib.contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    """A new file that is also the lock, on any system and for any user."""
    draft = path.with_suffix(".draft")
    give_up_s = time.monotonic() + _STALE_S
    while True:
        try:
            draft.touch(exist_ok=False)
            break
        except FileExistsError:
            if time.monotonic() > give_up_s:
                draft.unlink(missing_ok=True)
                give_up_s = time.monotonic() + _STALE_S
            time.sleep(0.01)
    try:
        yield draft
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def _text(path: Path) -> str:
    try:
        return decode_text(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return ""
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; it says which runs are excluded") from None


def _parsed(text: str, path: Path) -> dict[str, Amendment]:
    found = {}
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if line.strip():
                amendment = Amendment.model_validate_json(line)
                found[amendment.run_id] = amendment
        except ValidationError:
            raise InputError(f"{path}: line {number} is damaged; repair or delete it") from None
    return found
