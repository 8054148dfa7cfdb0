"""The long work: tables, comparisons and downloads. Each job runs in a process of its own.

A job takes its order and a folder of its own, and raises InputError.
"""

import pickle
from pathlib import Path
from typing import NamedTuple

from markupsafe import Markup

from mixid.calibration.export import TableFit
from mixid.calibration.export_labels import check_labels
from mixid.calibration.tune_fit import TuneFit
from mixid.check.present_fit import fit_present
from mixid.maps.build import build_maps
from mixid.maps.comparison import compare
from mixid.maps.export import entries_of, maps_text
from mixid.remote.filters import Filter
from mixid.report.comparison import comparison_section
from mixid.report.page import render_report
from mixid.results.load import Outcomes, read_results
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid.settings import Settings
from mixid.settings.export import Labels
from mixid.web.site import Source
from mixid.web.views.calibration import calibration_body
from mixid.web.views.frame import markup
from mixid_drivers.a2l.reader import read_a2l
from mixid_drivers.errors import InputError

_BASIS = "basis.pickle"


class Subject(NamedTuple):
    """What to calibrate from."""

    source: Source
    campaign: str | None
    """None is all results."""
    may_fit: bool
    """False while the ECU would have to be asked for its tables, and nobody has said to."""


class _Basis(NamedTuple):
    """What the view has shown, kept so that its downloads hold the very same."""

    source: Source
    outcomes: Outcomes
    fit: TableFit | TuneFit | InputError | None


def calibration(subject: Subject, folder: Path) -> Markup:
    """The body of the Calibration view."""
    archive, settings = subject.source.open(), subject.source.settings
    results, _, notes = archive.outcomes(archive.entries(Filter(campaign=subject.campaign)))
    proofs = archive.outcomes(archive.entries(proofs=True)).proofs
    outcomes = Outcomes(results, _proofs_of(results, proofs) if subject.campaign else proofs, notes)
    fit: TableFit | TuneFit | InputError | None = None
    if settings.calibration.strategy and subject.may_fit:
        try:
            fit = fit_present(results, settings)
        except InputError as error:
            fit = error
    (folder / _BASIS).write_bytes(pickle.dumps(_Basis(subject.source, outcomes, fit)))
    return markup(calibration_body(folder.name, outcomes, fit, settings))


def _proofs_of(results: list[Result], proofs: list[Proof]) -> list[Proof]:
    """With the rest of their campaigns, since a proof that ended early names no result."""
    ids = {name for result in results for name in (result.id, result.supersedes)}
    commands = {it.command_id for it in proofs if any(bank.result_id in ids for bank in it.banks)}
    return [proof for proof in proofs if proof.command_id in commands]


def download(order: tuple[Path, str], folder: Path) -> Path:
    """One of `downloads`, from the folder of a calibration."""
    origin, name = order
    (settings, files), outcomes, fit = pickle.loads((origin / _BASIS).read_bytes())
    results, proofs, notes = outcomes
    with (path := folder / name).open("wb") as file:
        if path.suffix == ".zip":
            from mixid.report.bundle import write_bundle  # It loads numba, unlike the server.

            write_bundle(
                file, outcomes, settings, fit, [Path(), *(Path(it).parent for it in files)]
            )
        elif path.suffix == ".html":
            file.write(render_report(results, notes, proofs=proofs, fit=fit).encode())
        elif isinstance(fit, TableFit | TuneFit):
            file.write(fit.text(settings.export, path.suffix[1:]).encode())
        else:
            file.write(_maps_dcm(results, settings).encode())
    return path


def _maps_dcm(results: list[Result], settings: Settings) -> str:
    maps = build_maps(results, tuned=True)
    if (a2l := settings.xcp.a2l) and (settings.export.labels != Labels() or a2l.is_file()):
        check_labels(entries_of(maps, settings.export), settings, read_a2l(a2l, settings.encoding))
    return maps_text(maps, settings.export, "dcm")


def comparison(order: tuple[Source, str, str], _folder: Path) -> Markup:
    """Of two campaigns, or of two of the files."""
    source, a, b = order
    archive = source.open()
    first, second = (
        (read_results([name]) if name in source.files else archive.campaign(name)).results
        for name in (a, b)
    )
    return markup(comparison_section(compare(first, second, (a, b))))
