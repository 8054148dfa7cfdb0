"""Fits an ECU's tables as a whole to the results of an engine."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from mixid.calibration.cells import Cells, Mask
from mixid.calibration.outcome import Fitted
from mixid.calibration.prediction import notes_on, predictions
from mixid.calibration.single_points import SinglePoints, along_steps
from mixid.calibration.sites import Site, sites_of, states_of
from mixid.calibration.whole_tables import WholeTables
from mixid.maps.selection import Selection, select
from mixid.model.calibration import Calibration, Engine
from mixid.model.film import film_count
from mixid.model.table_step import Steps
from mixid.results.load import distinct
from mixid.results.result import Result
from mixid.settings import Settings
from mixid.settings.section import AUTO
from mixid.signals import Floats
from mixid_drivers.errors import InputError

MAX_SITES = 600
MAX_CELLS = 4096
_TRIAL_ITERATIONS, _ITERATIONS, _ROUNDING_ITERATIONS = 4, 40, 3
_CALMING, _CALMINGS = 0.99, 300
"""Gates that rounding has left ringing are multiplied by this, until they are calm."""


def fit_tables(
    calibration: Calibration,
    results: Iterable[Result],
    settings: Settings,
    on_progress: Callable[[float], object] = lambda _: None,
) -> Fitted:
    """Raises InputError. `on_progress` is told the fraction that is done."""
    results, notes = distinct(results)
    selection = select(results)
    old = replace(calibration, engine=_engine(calibration.engine, results, selection, settings))
    sites = sites_of([run for run in selection.usable if run.result.bank in old.banks])
    cells = _cells(old, sites)

    steps = Steps(old.strategy, old.engine.firing(states_of(sites)), [it.response for it in sites])
    single = SinglePoints(old, sites, steps)
    minima = single.minima(single.from_starts(along_steps(old, sites)))
    least = np.sqrt(np.square(single.departures(minima[0])).sum(axis=(0, 2)) / (2 * steps.lengths))
    tolerated = np.hypot(least, [site.doubt.rms for site in sites])
    on_progress(0.3)

    unknowns = cells.old
    for counts, own_cells, is_free in _stages(old, sites, cells):
        problem = WholeTables(old, own_cells, list(compress(sites, counts)), tolerated[counts])
        starts = [unknowns]
        for values in map(single.values, minima):
            wanted = {name: each[counts] for name, each in values.items()}
            starts.append(problem.nearest(wanted, unknowns, is_free))
        unknowns = _solved(problem, own_cells, starts, is_free)
        on_progress(0.3 + 0.6 * counts.mean())
    new = cells.calibration(unknowns)
    if flaw := new.flaw(old):
        raise InputError(f"no stable tables were found: {flaw}; check the dataset's values there")

    minima = single.minima(np.array([minima[0], single.from_values(along_steps(new, sites))]))
    found = predictions(old, new, sites, steps, single.departures(minima[0]))
    reached = {
        label: cells.is_reached[span].reshape(old.tables[label].values.shape)
        for label, span in cells.spans.items()
    }
    notes += [*selection.notes, *notes_on(old, sites, reached, found)]
    return Fitted(old, new, reached, found, notes)


def _engine(
    engine: Engine, results: Sequence[Result], selection: Selection, settings: Settings
) -> Engine:
    """As the results show it, where the settings leave that open."""
    cylinders = selection.usable[0].cylinders_per_bank
    banks, films = settings.engine.stated_banks, settings.calibration.films
    return engine._replace(
        cylinders=cylinders,
        banks=min(max(result.bank for result in results), 2) if banks == AUTO else banks,
        films=film_count(selection.film_structure if films == AUTO else films, cylinders),
    )


def _stages(
    calibration: Calibration, sites: Sequence[Site], cells: Cells
) -> Iterator[tuple[Mask, Cells, Mask]]:
    """The sites that count, the cells as they reach them, and those that are free.

    Cold runs come second, and move only the tables that can tell cold from warm. The warm cells of
    those stay too, unless the axis is so coarse that cold runs need them.
    """
    is_warm = np.array([site.is_warm for site in sites])
    warm, cold = (Cells(calibration, list(compress(sites, it))) for it in (is_warm, ~is_warm))
    if warm.is_reached.any():
        yield is_warm, warm, warm.is_reached
    is_free = np.zeros_like(cells.is_reached)
    for label, span in cells.spans.items():
        if "coolant" in calibration.tables[label].inputs and cold.is_reached[span].any():
            is_shared = (warm.is_reached & cold.is_reached)[span].any()
            is_free[span] = cells.is_reached[span] & (is_shared | ~warm.is_reached[span])
    if is_free.any():
        yield np.ones_like(is_warm), cells, is_free


def _cells(calibration: Calibration, sites: Sequence[Site]) -> Cells:
    """Raises InputError for results that cannot fill these tables."""
    if not 0 < len(sites) <= MAX_SITES:
        raise InputError(
            f"tables are fitted to 1 to {MAX_SITES} points, each bank and temperature counted, and"
            f" the results have {len(sites)}; give those of one campaign"
        )
    tables = calibration.tables.values()
    if (count := sum(table.values.size for table in tables)) > MAX_CELLS:
        raise InputError(f"the tables have {count} cells, and at most {MAX_CELLS} are fitted")
    lacking = [site for site in sites if site.pressure_kpa is None]
    for table in tables:
        if lacking and "pressure" in table.inputs:
            raise InputError(
                f"{table.label} is over manifold pressure, which the results at"
                f" {lacking[0].speed_rpm:.0f} rpm and {lacking[0].load_pct:.0f}% load lack; map"
                " manifold_pressure, and replay or repeat the runs"
            )
    cells = Cells(calibration, sites)
    if not cells.is_reached.any():
        raise InputError(
            "the results reach no cell: a table with no axis for the coolant takes only those of a"
            " warm engine"
        )
    return cells


def _solved(problem: WholeTables, cells: Cells, starts: list[Floats], is_free: Mask) -> Floats:
    """The best of several starts, rounded table by table while the others make up for that."""
    trials = [problem.improved(start, is_free, _TRIAL_ITERATIONS) for start in starts]
    unknowns, _ = problem.improved(min(trials, key=lambda trial: trial[1])[0], is_free, _ITERATIONS)
    is_open = is_free.copy()
    for span in cells.coarsest_first():
        if is_open[span].any():
            unknowns[span], is_open[span] = cells.rounded(unknowns)[span], False
            if is_open.any():
                unknowns, _ = problem.improved(unknowns, is_open, _ROUNDING_ITERATIONS)
    for _ in range(_CALMINGS):
        if not (is_ringing := problem.ringing_gates(cells.rounded(unknowns)) & is_free).any():
            break
        unknowns[is_ringing] *= _CALMING
    return cells.rounded(unknowns)
