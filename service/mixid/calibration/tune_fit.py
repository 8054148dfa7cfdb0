"""Fits rusEFI's wall model: its constants or its curves, and what its clamp on beta costs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from mixid.calibration.export import TableChange, csv_text, remarks
from mixid.calibration.fit import Fitter, measured
from mixid.calibration.outcome import Fitted
from mixid.calibration.prediction import CLEARLY_MORE
from mixid.calibration.sites import Site, states_of
from mixid.ecu.tune_engine import engine_in
from mixid.ecu.tune_wall import BINS, CONSTANTS, CURVES, Form, Wall, form_of
from mixid.model.calibration import Calibration, Engine
from mixid.model.load_step import Plant
from mixid.model.strategies.rusefi import FAILED_ALPHA, FUEL_TASK_S, OFF_BELOW, Rusefi, least_tau_s
from mixid.model.table_step import HIGH, LOW
from mixid.results.result import Result
from mixid.settings import Settings
from mixid.settings.export import ExportSettings
from mixid.signals import Floats
from mixid_drivers.datasets.entry import Entry, EntryAxis
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

_MOST_WARM_TAU_S = 1.0
_NEARLY = 1.05
"""Within this ratio a value counts as at its bound, since cells have steps."""


class ClampCost(NamedTuple):
    """The shares are medians over the sites, of the RMS excursion with no compensation."""

    held: int
    """At so many sites the ECU cuts the new beta down to alpha, or nearly."""
    sites: int
    fitted: float
    fitted_without: float
    """With a fit of the same form for an ECU that has no clamp, and stays stable."""
    best: float
    best_without: float
    """Both with the best values for each site alone."""

    def __str__(self) -> str:
        cost = round(100 * self.fitted) - round(100 * self.fitted_without)
        words = f"{cost}%" if cost > 0 else "this fit nothing"
        return (
            f"rusEFI's clamp (beta ≤ alpha) holds beta at {self.held} of {self.sites} points and"
            f" banks, and costs {words}. Of the uncompensated excursion, in the median, the new"
            f" tune leaves {self.fitted:.0%} and a stable fit without the clamp"
            f" {self.fitted_without:.0%}; the best values for each point alone leave"
            f" {self.best:.0%} and {self.best_without:.0%}"
        )


class TuneFit(NamedTuple):
    fitted: Fitted
    wall: Wall
    clamp: ClampCost

    def changes(self) -> Iterator[TableChange]:
        """With the axes as the tune has them."""
        old, new, tune = self.fitted.old, self.fitted.new, self.wall.tune
        for label, table in new.tables.items():
            unit = new.strategy.quantities[new.quantity_of(label)].unit
            bins = [BINS[name] for name in table.inputs]
            axes = tuple(EntryAxis("COM_AXIS", tune.unit(it), (*tune.numbers(it),)) for it in bins)
            kind: Literal["CURVE", "VALUE"] = "CURVE" if axes else "VALUE"
            before, after = (
                Entry(label, kind, unit, table.values.shape, (*it.values.ravel().tolist(),), axes)
                for it in (old.tables[label], table)
            )
            names = [f"{name}, {BINS[name]} [{tune.unit(BINS[name])}]" for name in table.inputs]
            reached = self.fitted.reached[label].ravel().tolist()
            yield TableChange(before, after, reached, unit, names, dict(table.axes))

    def text(self, settings: ExportSettings, kind: str) -> str:
        """As "csv", or else as a partial tune."""
        if kind == "csv":
            return csv_text(self.changes(), settings)
        return self.wall.tune.partial(self.wall.settings(self.fitted.new), remarks(self.fitted))


class _Trial(NamedTuple):
    fitter: Fitter
    new: Calibration

    @classmethod
    def of(cls, old: Calibration, sites: Sequence[Site]) -> "_Trial":
        """Off is tried by itself, since a fit finds no slope below the beta that switches it."""
        fitter = Fitter(old, sites)
        new = _lifted(fitter, fitter.solved())
        gate = new.tables[new.labels["beta"][0]]
        off = new.holding({gate.label: np.where(fitter.reached[gate.label], 0.0, gate.values)})
        return cls(fitter, min(off, new, key=lambda each: np.square(fitter.rms(each)).sum()))

    @property
    def rms(self) -> Floats:
        return self.fitter.rms(self.new)


def fit_tune(
    wall: Wall,
    engine: Engine,
    results: Iterable[Result],
    settings: Settings,
    on_progress: Callable[[float], object] = lambda _: None,
) -> TuneFit:
    """Raises InputError. `on_progress` is told the fraction that is done."""
    engine, sites, notes = measured(
        engine, results, settings, partial(_as_metered, wall, settings.engine.banks)
    )
    trial, why = _chosen(wall, engine, sites, settings.calibration.wall_model)
    on_progress(0.6)
    old, new = trial.fitter.old, trial.new
    free = _Trial.of(replace(old, strategy=Rusefi(has_clamp=False)), sites)
    on_progress(0.9)

    fitted = trial.fitter.outcome(new, wall.today(engine))
    gate = old.tables[old.labels["beta"][0]]
    bare = trial.fitter.rms(old.holding({gate.label: 0 * gate.values}))
    best, best_without = (np.minimum(each.fitter.least_rms, each.rms) for each in (trial, free))
    states = states_of(sites)
    beta, alpha = Rusefi().film(new.values_at(1, states), engine.firing(states))
    shares = (trial.rms, free.rms, best, np.minimum(best, best_without))
    clamp = ClampCost(
        int(np.sum(_NEARLY * beta >= alpha)),
        len(sites),
        *(float(np.median(each / bare)) for each in shares),
    )
    notes += [why, *_notes_on(wall, fitted, sites), *wall.notes(), *fitted.notes]
    return TuneFit(fitted._replace(notes=notes), wall, clamp)


def _as_metered(wall: Wall, banks: int, plant: Plant) -> Plant:
    """With the air as the tune reads it. Raises InputError if the results do not tell that."""
    air_input, effects = engine_in(wall.tune).air_input, plant.effects
    if air_input == "hfm" and plant.is_by_pressure:
        raise InputError(
            printable(f"{wall.tune.name} meters by its MAF sensor, but the results have their air")
            + " from manifold pressure and so no tau_s; map air_flow, and repeat the runs"
        )
    if air_input == "pressure" and not plant.is_by_pressure:  # the bench had an HFM of its own
        effects = effects._replace(hfm_lag_s=0.0, hfm_tail_share=0.0)
        plant = plant._replace(is_by_pressure=True)
    # A load step gives an ECU the mean since the firing before. rusEFI's fuel task takes the
    # latest reading, and the pressure has a new one only once a segment.
    held_s = FUEL_TASK_S + (plant.sample_time_s / banks if plant.is_by_pressure else 0.0)
    age_s = effects.air_age_s + (held_s - plant.sample_time_s) / 2
    return plant._replace(effects=effects._replace(air_age_s=age_s))


def _chosen(
    wall: Wall, engine: Engine, sites: Sequence[Site], asked: Form | Literal["auto"]
) -> tuple[_Trial, str]:
    """The fit in the form that suits, and why it does."""
    is_cold = np.array([not site.is_warm for site in sites])
    if asked != "constants" and is_cold.all():
        curves = _Trial.of(wall.to_fit("curves", engine), sites)
        return curves, "the curves are fitted, as all results are of a cold engine"
    constants = _Trial.of(wall.to_fit("constants", engine), sites)
    kept = "the constants are fitted, as"

    def of_curves() -> _Trial:
        return _Trial.of(_bounded(wall.to_fit("curves", engine), constants.new, sites), sites)

    if asked != "auto":
        trial = of_curves() if asked == "curves" else constants
        return trial, f"the {asked} are fitted, as calibration.wall_model says"
    if wall.form == "curves":
        return of_curves(), "the curves are fitted, as the tune runs on them"
    pressures_kpa = states_of(sites).pressure
    if np.isnan(pressures_kpa).any():
        return constants, f"{kept} curves need the manifold's pressure in all results"
    is_narrow = LOW * pressures_kpa.max() < HIGH * pressures_kpa.min()
    if is_narrow and not is_cold.any():
        return constants, f"{kept} the results are of one pressure, and of a warm engine"
    try:
        curves = of_curves()
    except InputError as error:
        return constants, f"{kept} the curves cannot be ({error})"
    doubts = np.array([site.doubt.rms for site in sites])
    ratios = np.hypot(curves.rms, doubts) / np.hypot(constants.rms, doubts)
    ratio = float(np.exp(np.log(ratios).mean()))
    # A warm-up is few sites among many, but the constants do nothing for it.
    if is_cold.any():
        ratio = min(ratio, float(np.exp(np.log(ratios[is_cold]).mean())))
    if CLEARLY_MORE * ratio < 1:
        return curves, f"the curves are fitted, as they leave {1 - ratio:.0%} less than constants"
    return constants, f"{kept} curves would do no better by {CLEARLY_MORE - 1:.0%} or more"


def _bounded(curves: Calibration, constants: Calibration, sites: Sequence[Site]) -> Calibration:
    """With lower limits on tau's two curves, whose product is the least tau.

    It is shared so that the fitted constant is within reach while the factor keeps its mean.
    """
    tau, factor = (curves.tables[CURVES[name]] for name in ("tau", "tau_factor"))
    states = states_of(sites)
    factors = factor.at(states._replace(pressure=np.nan_to_num(states.pressure)))
    level_s = float(constants.tables[CONSTANTS["tau"]].values)
    tau = tau.from_at_least(min(level_s / max(factors.mean(), OFF_BELOW), _MOST_WARM_TAU_S))
    factor = factor.from_at_least(_least_tau_s(curves) / tau.limits[0])
    return replace(curves, tables={**curves.tables, tau.label: tau, factor.label: factor})


def _lifted(fitter: Fitter, new: Calibration) -> Calibration:
    """With factors that keep tau from falling below the least, or further below than it was.

    That can befall a cell that no result reaches, when the curve that it multiplies is lowered.
    """
    if form_of(new) == "constants":
        return new
    labels = CURVES["tau"], CURVES["tau_factor"]
    (tau, factor), least_s = (new.tables[it] for it in labels), _least_tau_s(new)
    before_s = np.outer(*(fitter.old.tables[it].values for it in labels))
    is_fitted = np.outer(*(fitter.reached[it] for it in labels))
    needed_s = np.where(is_fitted, least_s, np.minimum(before_s, least_s))
    needed = (needed_s / np.maximum(tau.values, OFF_BELOW)[:, None]).max(axis=0)
    is_short = factor.values < needed - 1e-9
    lifted = np.minimum(np.ceil(100 * needed - 1e-6) / 100, factor.limits[1])
    return new.holding({factor.label: np.where(is_short, lifted, factor.values)})


def _least_tau_s(calibration: Calibration) -> float:
    return least_tau_s(calibration.engine.speeds_rpm[0])


def _notes_on(wall: Wall, fitted: Fitted, sites: Sequence[Site]) -> Iterator[str]:
    new, states = fitted.new, states_of(sites)
    form, values, least_s = form_of(new), new.values_at(1, states), _least_tau_s(new)
    if form != wall.form:
        yield f"the partial tune switches the ECU from its {wall.form} to the {form}" + (
            "; the cells that no result reaches stand for the old constants"
            if form == "curves"
            else ", which then hold for a cold engine too"
        )
    if form == "curves" and 0 < fitted.reached[CURVES["beta_factor"]].mean() < 1:
        yield (
            "the curves multiply, so the new level of tau and beta also acts at the pressures that"
            " no result reaches, whose factors stay; measure up to the engine's highest pressure"
        )
    if wall.is_off:
        yield "the tune has wall wetting switched off" + (form == "curves") * (
            ", and it stays off at the coolant temperatures that no result reaches"
        )
    if off := np.sum(values["beta"] * values["beta_factor"] < OFF_BELOW):
        yield (
            f"at {off} of {len(sites)} points and banks the new beta is below {OFF_BELOW:g}, which"
            " switches wall wetting off: lambda does best there with no more fuel"
        )
    elif np.any(values["tau"] * values["tau_factor"] <= _NEARLY * least_s):
        yield (
            f"tau is held at {least_s:g} s or more: below one revolution, rusEFI takes alpha as"
            f" {FAILED_ALPHA:g}. If the engine never runs at {new.engine.speeds_rpm[0]:g} rpm,"
            " raise limits.min_speed_rpm and fit again"
        )
