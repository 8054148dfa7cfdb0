"""Which stored results count for a proof, and the tables that are fitted to them. No I/O."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pydantic import ValidationError

from mixid.calibration.fit import fit_tables
from mixid.campaign.route import Point
from mixid.model.calibration import Calibration
from mixid.model.changeover import Changeover
from mixid.procedure.conditions import OperatingPoint
from mixid.procedure.proof.plan import is_at, is_of_engine
from mixid.procedure.proof.terms import Worsened
from mixid.results.load import current
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError


class FitJob(NamedTuple):
    settings: Settings
    present: Calibration
    payloads: tuple[str, ...]
    """The stored results, oldest first."""


class Fit(NamedTuple):
    changeover: Changeover
    worsened: list[Worsened]
    run_ids: frozenset[str]
    """Of the results that count."""


def fitted(job: FitJob) -> Iterator[Fit | str]:
    """For a side process: the fit, or a sentence on why there is none."""
    settings, results = job.settings, standing(job.payloads, job.settings)
    try:
        found = fit_tables(job.present, results, settings)
    except InputError as error:
        yield f"The tables could not be fitted: {error}."
        return
    changeover = Changeover(found.old, found.new)
    if changeover.flaw:
        yield f"The fitted tables cannot be written: {changeover.flaw}."
        return
    worsened = [
        Worsened.at(it.speed_rpm, it.load_pct, it.coolant_c, settings)
        for it in found.predictions
        if it.is_worse
    ]
    _ = changeover.times_anywhere_s  # like the flaw, too slow to be worked out in the daemon
    yield Fit(changeover, worsened, frozenset(result.run_id for result in results))


def standing(payloads: Iterable[str], settings: Settings) -> list[Result]:
    """The engine's converged results, oldest first.

    A campaign replaces the earlier ones at its points, but a warm one no cold one, nor the reverse.
    """
    kept: list[Result] = []
    campaigns: dict[tuple[Point, int, bool], str | None] = {}
    for result in reversed(current(list(_parsed(payloads)))):
        if result.status != "converged" or not is_of_engine(result, settings):
            continue
        kind, point = (result.bank, _is_cold(result, settings)), _set_point(result)
        if not any(
            (bank, is_cold) == kind
            and campaign != result.command_id
            and (at == point if point else is_at(result, settings, OperatingPoint(*at)))
            for (at, bank, is_cold), campaign in campaigns.items()
        ):
            kept.append(result)
            if point:
                campaigns.setdefault((point, *kind), result.command_id)
    return kept[::-1]


def latest_elsewhere(
    results: Sequence[Result], settings: Settings, point: OperatingPoint
) -> list[Result]:
    """Of each bank at each other point, the latest. A cold engine makes another point."""
    latest = {
        (round(it.speed_rpm or 0, -2), round((it.load_pct or 0) / 5), it.bank, is_cold): it
        for it in results
        if (is_cold := _is_cold(it, settings)) or not is_at(it, settings, point)
    }
    return list(latest.values())


def points_of_latest_campaign(results: Sequence[Result], settings: Settings) -> list[Point]:
    """Those at which every bank has converged."""
    campaign = next((it.command_id for it in reversed(results) if it.set_point), None)
    banks: dict[Point, set[int]] = {}
    for result in results:
        if (point := _set_point(result)) and result.command_id == campaign:
            banks.setdefault(point, set()).add(result.bank)
    return [point for point in banks if len(banks[point]) == settings.engine.banks]


def results_at(results: Sequence[Result], settings: Settings, point: Point) -> list[Result]:
    """Each bank's latest, and by preference one that was measured for this very point."""
    near = [result for result in results if is_at(result, settings, OperatingPoint(*point))]
    near.sort(key=lambda result: (not _is_cold(result, settings), _set_point(result) == point))
    return list({result.bank: result for result in near}.values())


def _parsed(payloads: Iterable[str]) -> Iterator[Result]:
    for payload in payloads:
        with contextlib.suppress(ValidationError):
            yield Result.model_validate_json(payload)


def _set_point(result: Result) -> Point | None:
    return (result.set_point.speed_rpm, result.set_point.load_pct) if result.set_point else None


def _is_cold(result: Result, settings: Settings) -> bool:
    coolant_c = result.conditions.coolant_c
    return coolant_c is not None and coolant_c < settings.limits.min_coolant_c
