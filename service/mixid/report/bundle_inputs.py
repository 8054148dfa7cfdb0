"""What a bundle needs to repeat its results: the recordings, the profiles and the settings."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mixid.ecu.recording import Recording
from mixid.pipeline.profiles.file import format_profile, read_profile
from mixid.results.amendments import recorded_run
from mixid.results.folders import PROFILES, RECORDINGS, folder_to_read
from mixid.results.privacy import SECRET_WORDS, without_secrets
from mixid.results.profile import SUFFIX
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.a2l.source import load_source
from mixid_drivers.errors import InputError
from mixid_drivers.recordings import recording_of
from mixid_drivers.toml_text import toml_key, toml_value

SETTINGS_NAME = "mixid.toml"
_SHARED: dict[str, Any] = {
    **dict.fromkeys(("bench", "encoding", "engine", "sensor", "estimator", "procedure"), True),
    **dict.fromkeys(("limits", "campaign", "warm_up", "mapping", "calibration", "export"), True),
    "can": {"channel"},
    "xcp": {"a2l", "watchdog", "inputs", "command"},
}
"""The settings that results depend on. Whatever reaches or unlocks a bench is not among them."""
_SECRET_CONSTANT = re.compile(
    rf'<constant\b[^>]*\bname="[^"]*(?:{SECRET_WORDS})[^"]*"[^>]*?(?:/>|>.*?</constant>)',
    re.I | re.S,
)


class Replay(NamedTuple):
    """One recording in the bundle, and how it was evaluated."""

    recording: str
    profile: str
    method: str


class Contents:
    """The files of a bundle by their names in it, each as bytes or as a file to copy."""

    def __init__(self, settings: Settings, folders: Sequence[Path]) -> None:
        """`folders` are those in which a recording's relative path may start."""
        self._settings = settings
        self._folders = [folder_to_read(settings), *folders]
        self._names: dict[Path, str] = {}
        self.files: dict[str, bytes | Path] = {}
        self.notes: list[str] = []
        """What is missing."""

    def add_settings(self, present: tuple[str, str] | None) -> None:
        """With the files that they name. `present` is the name and text of a dataset to add."""
        settings = self._settings
        table = settings.model_dump(include=_SHARED, exclude_defaults=True, exclude_none=True)
        if settings.estimator.profile:
            table["estimator"]["profile"] = self._add_profile(settings.estimator.profile)
        table = self._with_files(table)
        if present:
            self.files[present[0]] = present[1].encode()
            table["calibration"]["dataset"] = present[0]
        self.files[SETTINGS_NAME] = "\n".join([*_toml_lines(table), ""]).encode()

    def add_runs(self, outcomes: Sequence[Result | Proof]) -> list[Replay]:
        """Their recordings and profiles, as far as those exist."""
        runs: dict[str, list[Result | Proof]] = {}
        for outcome in outcomes:
            runs.setdefault(outcome.run_id, []).append(outcome)
        replays, lacking, unprofiled = [], [], []
        for run_id, run in runs.items():
            recording = self._add_recording(run[0])
            if not (results := [it for it in run if isinstance(it, Result) and it.parameters]):
                continue
            profile_id = next((it.profile for it in results if it.profile), None)
            profile = self._add_profile_of(profile_id) if profile_id else "none"
            lacking += [run_id] * (not recording)
            unprofiled += [run_id] * (not profile)
            if recording and profile:
                replays.append(Replay(recording, profile, results[0].method))
        for what, ids in (("recording", lacking), ("profile", unprofiled)):
            if ids:
                self.notes.append(
                    f"{len(ids)} run(s) cannot be repeated, the first being {ids[0]}: the {what} is"
                    " gone, or these are not the settings of its bench"
                )
        return list(dict.fromkeys(replays))

    def _with_files(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self._with_files(it) for key, it in value.items() if it is not None}
        if isinstance(value, list | tuple):
            return list(map(self._with_files, value))
        if isinstance(value, str) and "://" in value:  # as a CAN channel may be
            return without_secrets(value)
        return self._add_input(value) if isinstance(value, Path) else value

    def _add_input(self, path: Path) -> str:
        name, settings = self._name("inputs", path), self._settings
        try:
            data = path.read_bytes()
            if path in (settings.xcp.a2l, settings.calibration.a2l):
                source = load_source(path, settings.encoding)
                if len(source.pieces) > 1:  # with the files that it includes in place
                    data = source.text.encode("utf-8-sig")
            elif settings.calibration.is_of_tune and path == settings.calibration.dataset:
                codec = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "latin-1"
                data = _SECRET_CONSTANT.sub("", data.decode(codec, "replace")).encode(codec)
            self.files[name] = data
        except (OSError, InputError) as error:
            self.notes.append(f"{name} is missing: {getattr(error, 'strerror', None) or error}")
        return name

    def _add_profile(self, path: Path) -> str | None:
        """Written anew, so without anybody's comments."""
        try:
            profile = read_profile(path)
        except InputError as error:
            self.notes.append(f"a profile is missing: {error}")
            return None
        name = f"{PROFILES}/{profile.id}{SUFFIX}"
        self.files[name] = format_profile(profile).encode()
        return name

    def _add_profile_of(self, profile_id: str) -> str | None:
        """The configured one, one that the daemon has kept, or one that lies by the results."""
        name = f"{PROFILES}/{profile_id}{SUFFIX}"
        for folder in self._folders if re.fullmatch("[0-9a-f]{12}", profile_id) else ():
            for path in (folder / name, *sorted(folder.glob(f"*{SUFFIX}"))):
                if name not in self.files and _profile_id(path) == profile_id:
                    self._add_profile(path)
        return name if name in self.files else None

    def _add_recording(self, outcome: Result | Proof) -> str | None:
        if (path := next(self._places_of(outcome), None)) is None:
            return None
        name = self._name(RECORDINGS, path)
        self.files[name] = path
        return name

    def _places_of(self, outcome: Result | Proof) -> Iterator[Path]:
        for folder in self._folders:
            for name in (outcome.run_id, recorded_run(outcome)):
                if path := recording_of(folder / RECORDINGS, _plain(name)):
                    yield path
        paths = (folder / outcome.source for folder in self._folders[1:])
        yield from filter(self._is_recording, filter(os.path.isfile, paths))

    def _is_recording(self, path: Path) -> bool:
        """A file of results can name any file as its source."""
        if path.resolve() in self._names:
            return True
        try:
            return next(iter(Recording(path, self._settings)), None) is not None
        except InputError:
            return False

    def _name(self, folder: str, path: Path) -> str:
        """One of its own even where case does not count, and that needs no quotes in a shell."""
        if (own := path.resolve()) not in self._names:
            taken = {name.lower() for name in self._names.values()}
            stem, dot, suffixes = _plain(path.name).partition(".")
            marks = ["", *(f"_{number}" for number in range(2, len(taken) + 2))]
            names = (f"{folder}/{stem}{mark}{dot}{suffixes}" for mark in marks)
            self._names[own] = next(name for name in names if name.lower() not in taken)
        return self._names[own]


def _plain(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.-]", "_", name)


def _profile_id(path: Path) -> str | None:
    try:
        return read_profile(path).id if os.path.isfile(path) else None  # noqa: PTH113
    except InputError:
        return None


def _toml_lines(table: Mapping[str, Any]) -> Iterator[str]:
    sections = {name: keys for name, keys in table.items() if isinstance(keys, dict)}
    yield from _pairs({key: value for key, value in table.items() if key not in sections})
    for name, keys in sections.items():
        yield from ("", f"[{name}]", *_pairs(keys)) if keys else ()


def _pairs(keys: Mapping[str, Any]) -> Iterator[str]:
    return (f"{toml_key(key)} = {toml_value(value)}" for key, value in keys.items())
