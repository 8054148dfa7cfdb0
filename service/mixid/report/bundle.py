"""One zip from which a colleague repeats some results on another computer."""

import os
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, BinaryIO, get_args

from mixid import __version__
from mixid.calibration.export import TableFit
from mixid.calibration.tune_fit import TuneFit
from mixid.maps.build import build_maps
from mixid.maps.export import maps_text
from mixid.report.bundle_inputs import SETTINGS_NAME, Contents, Replay
from mixid.report.page import render_report
from mixid.results import amendments
from mixid.results.load import Outcomes
from mixid.results.privacy import outcome_without_secrets, without_secrets
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid.settings import Settings
from mixid.settings.engine import Method
from mixid_drivers.datasets.dataset import WRITERS
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

Fit = TableFit | TuneFit | InputError | None

_RESULTS, _AGAIN = "results.jsonl", "again.jsonl"
_CHUNK_BYTES = 1 << 20
_CONFIG = f"--config {SETTINGS_NAME}"


def write_bundle(
    stream: BinaryIO,
    outcomes: Outcomes,
    settings: Settings,
    fit: Fit = None,
    folders: Sequence[Path] = (Path(),),
) -> list[str]:
    """Returns a line for each thing that it lacks. The stream need not be seekable.

    `fit` is as for a report. `folders` are those in which a result's relative `source` may start.
    """
    passwords = [
        value
        for name, value in os.environ.items()
        if name.startswith("MIXID_") and name.endswith("_PASSWORD") and value
    ]
    results = [outcome_without_secrets(each, passwords) for each in outcomes.results]
    proofs = [outcome_without_secrets(each, passwords) for each in outcomes.proofs]
    everything: list[Result | Proof] = [*results, *proofs]

    contents = Contents(settings, folders)
    contents.add_settings(_present_tables(fit, settings))
    replays = contents.add_runs([*outcomes.results, *outcomes.proofs])
    texts, notes = _tables(results, settings, fit)
    export = next(iter(texts), None)
    notes = [without_secrets(note, passwords) for note in (*notes, *contents.notes)]
    texts |= {
        _RESULTS: "".join(f"{each.model_dump_json()}\n" for each in everything),
        "report.html": render_report(results, proofs=proofs, fit=fit),
        "README.txt": "\n".join([*_readme(settings, replays, export, notes), ""]),
    }
    if changed := amendments.latest_of(everything).values():
        # By these the replay of an excluded run is excluded too.
        texts[amendments.FILE_NAME] = "".join(f"{each.model_dump_json()}\n" for each in changed)
    files = {name: text.encode(errors="replace") for name, text in texts.items()} | contents.files
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
        for name, content in sorted(files.items()):
            if isinstance(content, bytes):
                archive.writestr(name, content)
                continue
            with content.open("rb") as source, archive.open(name, "w", force_zip64=True) as copy:
                _copy_recording(source, copy)
    return notes


def _copy_recording(source: BinaryIO, copy: IO[bytes]) -> None:
    """Each line of a candump log names its channel, which may be a URL with a login."""
    is_candump = source.read(1) == b"("
    source.seek(0)
    while chunk := source.read(_CHUNK_BYTES) + source.readline(_CHUNK_BYTES):
        if is_candump and b"://" in chunk:
            chunk = without_secrets(chunk.decode("latin-1")).encode("latin-1")
        copy.write(chunk)


def _tables(
    results: Sequence[Result], settings: Settings, fit: Fit
) -> tuple[dict[str, str], list[str]]:
    """Texts by name, the one for a calibration tool first; and why there are none, if so."""
    export = settings.export
    try:
        if isinstance(fit, InputError):
            raise fit
        if fit:
            kinds = ("msqpart" if isinstance(fit, TuneFit) else _kind_of(fit), "csv")
            return {f"tables.{kind}": fit.text(export, kind) for kind in kinds}, []
        maps = build_maps(results, tuned=True, over_coolant=True)
        return {f"maps.{kind}": maps_text(maps, export, kind) for kind in ("dcm", "csv")}, []
    except InputError as error:
        return {}, [f"there are no tables: {error}"]


def _kind_of(fit: TableFit) -> str:
    """DCM, unless that has no form for one of the tables."""
    try:
        _as_they_are(fit, "dcm")
    except InputError:
        return "cdfx"
    return "dcm"


def _as_they_are(fit: TableFit, kind: str) -> str:
    return WRITERS[kind](fit.tables.entries(fit.tables.calibration(fit.present), fit.present))


def _present_tables(fit: Fit, settings: Settings) -> tuple[str, str] | None:
    """A dataset of what was read from the ECU, which the other computer cannot reach."""
    if not isinstance(fit, TableFit) or settings.calibration.dataset:
        return None
    kind = _kind_of(fit)
    return f"inputs/from_the_ecu.{kind}", _as_they_are(fit, kind)


def _readme(
    settings: Settings, replays: Sequence[Replay], export: str | None, notes: Sequence[str]
) -> Iterator[str]:
    yield f"Results of the bench {settings.bench}, bundled by mixid {__version__}."
    yield "Open report.html to see them. Run the commands below in this folder."
    yield from ("", "Make the report and the tables again:", "")
    yield f"    mixid report {_RESULTS} {_CONFIG} --output again.html"
    if export:
        yield f"    mixid export {_RESULTS} {_CONFIG} --output again{Path(export).suffix}"
    if replays:
        yield from ("", "Estimate each run again with the profile that it had, and compare:", "")
        yield from _replay_commands(settings, replays)
        yield f"    mixid compare {_RESULTS} {_AGAIN}"
        yield ""
        yield "The settings are those at the time of bundling. If they or the version of mixid have"
        yield "changed since a run, its numbers may differ."
    if notes:
        yield from ("", "What is missing:", "", *(f"  - {printable(note)}" for note in notes))


def _replay_commands(settings: Settings, replays: Sequence[Replay]) -> Iterator[str]:
    groups: dict[str, list[str]] = {}
    for recording, profile, method in replays:
        is_other = method != settings.estimator.method and method in get_args(Method)
        flags = f"--profile {profile}" + f" --method {method}" * is_other
        groups.setdefault(flags, []).append(recording)
    for index, (flags, recordings) in enumerate(groups.items()):
        into = f"{'>>' if index else '>'} {_AGAIN}"
        yield f"    mixid replay {_CONFIG} {flags} {' '.join(recordings)} --json {into}"
