"""The state of the engine and its ECU in a run, as its results carry it."""

from mixid import __version__
from mixid.pipeline.run import Run
from mixid.results.result import Conditions
from mixid.sampling.series import EMPTY, Signals, valid
from mixid.signals import LAMBDA_OF_BANK, Signal


def conditions_of(run: Run, bank: int, coolant_c: float | None = None) -> Conditions:
    """`coolant_c` takes the place of the run's mean, for values that are of a part of it."""
    return Conditions(
        coolant_c=_mean(run.signals, Signal.COOLANT_C, 1) if coolant_c is None else coolant_c,
        intake_air_c=_mean(run.signals, Signal.INTAKE_AIR_C, 1),
        manifold_pressure_kpa=_mean(run.signals, Signal.MANIFOLD_PRESSURE_KPA, 2),
        lambda_before=_mean(run.before, LAMBDA_OF_BANK[bank], 4),
        ecu_software=run.ecu_software,
        mixid_version=__version__,
    )


def _mean(signals: Signals, signal: Signal, decimals: int) -> float | None:
    values = valid(signals.get(signal, EMPTY)).value
    return round(float(values.mean()), decimals) if len(values) else None
