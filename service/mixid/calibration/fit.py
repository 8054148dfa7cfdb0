"""Fits an ECU's tables as a whole to the results of an engine."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from mixid.calibration.cells import Cells, Mask
from mixid.calibration.outcome import Fitted
from mixid.calibration.prediction import notes_on, predictions
from mixid.calibration.single_points import SinglePoints, along_steps, steps_of
from mixid.calibration.sites import Metering, Site, sites_of
from mixid.calibration.whole_tables import WholeTables
from mixid.maps.selection import Selection, select
from mixid.model.calibration import Calibration, Engine
from mixid.model.film import film_count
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
    engine, sites, notes = measured(calibration.engine, results, settings)
    fitter = Fitter(replace(calibration, engine=engine), sites)
    on_progress(0.3)
    new = fitter.solved(lambda done: on_progress(0.3 + 0.6 * done))
    if flaw := new.flaw(fitter.old):
        raise InputError(f"no stable tables were found: {flaw}; check the dataset's values there")
    fitted = fitter.outcome(new, fitter.old)
    return fitted._replace(notes=notes + fitted.notes)


def measured(
    engine: Engine,
    results: Iterable[Result],
    settings: Settings,
    metering: Metering = lambda plant: plant,
) -> tuple[Engine, list[Site], list[str]]:
    """The engine as the results show it, their sites, and notes on them. Raises InputError."""
    results, notes = distinct(results)
    selection = select(results)
    engine = _engine(engine, results, selection, settings)
    sites = sites_of([run for run in selection.usable if run.result.bank <= engine.banks], metering)
    if not 0 < len(sites) <= MAX_SITES:
        raise InputError(
            f"tables are fitted to 1 to {MAX_SITES} points, each bank and temperature counted, and"
            f" the results have {len(sites)}; give those of one campaign"
        )
    return engine, sites, [*notes, *selection.notes]


class Fitter:
    """One calibration's tables at some sites. Excursions are shares of the step."""

    def __init__(self, old: Calibration, sites: Sequence[Site]) -> None:
        """Finds each site's best. Raises InputError for sites that cannot fill these tables."""
        self.old, self._sites, self._cells = old, sites, _cells(old, sites)
        self.reached = {
            label: self._cells.is_reached[span].reshape(old.tables[label].values.shape)
            for label, span in self._cells.spans.items()
        }
        self._steps = steps_of(old, sites)
        self._single = single = SinglePoints(old, sites, self._steps)
        self._minima = single.minima(single.from_starts(along_steps(old, sites)))
        self.least_rms = self._rms(single.departures(self._minima[0]))

    def solved(self, on_progress: Callable[[float], object] = lambda _: None) -> Calibration:
        old, sites, unknowns = self.old, self._sites, self._cells.old
        tolerated = np.hypot(self.least_rms, [site.doubt.rms for site in sites])
        for counts, cells, is_free in _stages(old, sites, self._cells):
            problem = WholeTables(old, cells, list(compress(sites, counts)), tolerated[counts])
            starts = [unknowns]
            for values in map(self._single.values, self._minima):
                wanted = {name: each[counts] for name, each in values.items()}
                starts.append(problem.nearest(wanted, unknowns, is_free))
            unknowns = _solved(problem, cells, starts, is_free)
            on_progress(counts.mean())
        return self._cells.calibration(unknowns)

    def rms(self, calibration: Calibration) -> Floats:
        """At each site, with other values in the tables."""
        steps = self._steps
        return self._rms(steps.from_rest(steps.departures(along_steps(calibration, self._sites))))

    def outcome(self, new: Calibration, today: Calibration) -> Fitted:
        """`today` is what the ECU runs now, which may have other tables than those to be fitted."""
        old, sites, single = self.old, self._sites, self._single
        _require_pressure(today, sites)
        starts = np.array([self._minima[0], single.from_values(along_steps(new, sites))])
        found = predictions(today, new, sites, single.departures(single.minima(starts)[0]))
        reached = {
            label: np.asarray(each | (new.tables[label].values != old.tables[label].values))
            for label, each in self.reached.items()
        }
        return Fitted(old, new, reached, found, list(notes_on(old, sites, reached, found)))

    def _rms(self, departures: Floats) -> Floats:
        rms: Floats = np.sqrt(np.square(departures).sum(axis=(0, 2)) / (2 * self._steps.lengths))
        return rms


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
    if (count := sum(table.values.size for table in calibration.tables.values())) > MAX_CELLS:
        raise InputError(f"the tables have {count} cells, and at most {MAX_CELLS} are fitted")
    _require_pressure(calibration, sites)
    cells = Cells(calibration, sites)
    if not cells.is_reached.any():
        raise InputError(
            "the results reach no cell: a table with no axis for the coolant takes only those of a"
            " warm engine"
        )
    return cells


def _require_pressure(calibration: Calibration, sites: Sequence[Site]) -> None:
    lacking = [site for site in sites if site.pressure_kpa is None]
    for table in calibration.tables.values():
        if lacking and "pressure" in table.inputs:
            raise InputError(
                f"{table.label} is over manifold pressure, which the results at"
                f" {lacking[0].speed_rpm:.0f} rpm and {lacking[0].load_pct:.0f}% load lack; map"
                " manifold_pressure, and replay or repeat the runs"
            )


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
