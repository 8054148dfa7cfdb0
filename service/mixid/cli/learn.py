"""What `mixid learn` reads: recordings, files of results, or the daemon's stored runs."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from mixid.cli import warn
from mixid.cli.output import STANDARD_OUTPUT, Output
from mixid.cli.parallel import on_all_cores
from mixid.pipeline.profiles.file import FIRST_LINE
from mixid.pipeline.profiles.learn import (
    Candidate,
    Learnt,
    learn_in_rounds,
    read_recording,
    refitted,
    with_recording,
)
from mixid.remote.stored import stored_runs
from mixid.results.folders import PROFILES, RECORDINGS, folder_to_read
from mixid.results.load import holds_results, read_results
from mixid.results.profile import SUFFIX, Profile
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.logs.source import STANDARD_INPUT
from mixid_drivers.recordings import recording_of
from mixid_drivers.text import decode_text, valid_unicode


def profile_output(name: str, inputs: Iterable[str | None], settings: Settings) -> Output:
    """An output that replaces nothing but a profile of the user's own. Raises InputError."""
    output, path = Output(name, inputs), Path(os.path.realpath(name))
    if name == STANDARD_OUTPUT:
        return output
    if path.parent == Path(os.path.realpath(folder_to_read(settings) / PROFILES)):
        raise InputError(f"{name}: that folder is the daemon's record of profiles; choose another")
    if path.is_file() and not name.endswith(SUFFIX):
        with path.open("rb") as file:
            head = decode_text(file.read(512))
        if head.strip() and not head.startswith(FIRST_LINE):
            raise InputError(f"{name}: is no profile, and would be lost; name another file")
    return output


class Learner:
    """Learns with the full model and from the settings alone, whichever profile they name."""

    def __init__(self, settings: Settings) -> None:
        full = {"method": "adaptive-ekf", "model": "full", "profile": None}
        estimator = settings.estimator.model_copy(update=full)
        self._settings = settings.model_copy(update={"estimator": estimator})
        self._round = 1
        self.had_bad_input = False

    def from_files(self, paths: Sequence[str]) -> Learnt:
        """An unusable file is reported, and stops nothing. Raises InputError."""
        offered: list[Candidate] = []
        for outcome in self._read(paths):
            if isinstance(outcome, InputError):
                warn(str(outcome))
                self.had_bad_input = True
            else:
                offered += outcome
        return learn_in_rounds(offered, self._settings, self._refit)

    def from_store(self, campaign_id: str | None, last: int) -> Learnt:
        """From each run's recording, or from its results if that is gone. Raises InputError."""
        folder = folder_to_read(self._settings)
        runs = stored_runs(folder, campaign_id, last, warn)
        stored = [Candidate(f"run {run[0].run_id}", run) for run in runs]
        if not stored and campaign_id is not None:
            raise InputError(f"no run with values is of campaign {campaign_id}; check its id")
        found = {each.run_id: recording_of(folder / RECORDINGS, each.run_id) for each in stored}
        paths = {run_id: path for run_id, path in found.items() if path}
        outcomes = dict(zip(paths, self._read(list(map(str, paths.values()))), strict=True))
        offered = [with_recording(each, outcomes.get(each.run_id, [])) for each in stored]
        return learn_in_rounds(offered, self._settings, self._refit, is_by_time=True)

    def _read(self, paths: Sequence[str]) -> Iterator[list[Candidate] | InputError]:
        job = partial(_read_file, settings=self._settings)
        may_fork = STANDARD_INPUT not in paths
        return on_all_cores(job, paths, self._settings, "learning, round 1", may_fork)

    def _refit(self, candidates: list[Candidate], profile: Profile) -> list[Candidate]:
        self._round += 1
        job = partial(refitted, settings=self._settings, profile=profile)
        again = on_all_cores(job, candidates, self._settings, f"learning, round {self._round}")
        return [replace(old, results=new) for new, old in zip(again, candidates, strict=True)]


def _read_file(path: str, settings: Settings) -> list[Candidate] | InputError:
    try:
        if not holds_results(path):
            return read_recording(path, settings)
        results, notes = read_results([path]).without_proofs
    except InputError as error:
        return error
    for note in notes:
        warn(note)
    runs: dict[str, list[Result]] = {}
    for result in results:
        runs.setdefault(result.run_id, []).append(result)
    return [Candidate(f"{valid_unicode(path)}, run {name}", run) for name, run in runs.items()]
