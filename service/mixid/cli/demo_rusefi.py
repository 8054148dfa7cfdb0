"""The demo with rusEFI: from the files of `mixid init`, through a run, to the wall model's fit."""

import asyncio
from typing import NamedTuple

from mixid.calibration.export import TableFit
from mixid.calibration.tune_fit import TuneFit
from mixid.cli.demo import ECU_TIMEOUT_S, isolated, serving
from mixid.cli.fitting import fit_with_progress
from mixid.cli.follow import identify
from mixid.ecu.rusefi.engine import Stated, engine_for
from mixid.ecu.rusefi.files import SCRIPT, SETTINGS, Setup, files
from mixid.results.result import Result
from mixid.settings import Settings, load_settings
from mixid.settings.procedure import LimitSettings
from mixid.settings.section import AUTO
from mixid.simulator.live import run_live
from mixid.simulator.rusefi.bench import RusefiBench
from mixid.simulator.rusefi.firmware import tune_text
from mixid_drivers.datasets.tune import read_tune

_WRITTEN = ("engine", "mapping", "calibration", "procedure", "warm_up")
"""The sections that are as `mixid init` leaves them."""


class Tuned(NamedTuple):
    """What the demo has come to."""

    results: list[Result]
    truth: dict[int, dict[str, float]]
    """By bank."""
    fit: TableFit | TuneFit | None


async def tune_virtual_rusefi(settings: Settings) -> Tuned:
    """Raises InputError."""
    async with isolated(settings) as settings:
        settings, script = _as_initialised(settings)
        with RusefiBench(settings, script) as bench:
            banks = range(1, settings.engine.banks + 1)
            truth = {bank: bench.truth(bank) | bench.effects() for bank in banks}
            async with serving(settings, lambda stop: run_live(settings, stop, bench)):
                results, _ = await identify(settings)
        if not (settings.calibration.strategy and any(it.status == "converged" for it in results)):
            return Tuned(results, truth, None)
        return Tuned(results, truth, await asyncio.to_thread(fit_with_progress, results, settings))


def _as_initialised(settings: Settings) -> tuple[Settings, bytes]:
    """With what `mixid init` writes for the virtual ECU's tune, and the script."""
    folder, engine = settings.storage.folder, settings.engine
    assert folder
    usual = {"stated_cylinders": 4, "stated_banks": 1}
    engine = engine.model_copy(
        update={k: n for k, n in usual.items() if getattr(engine, k) == AUTO}
    )
    (tune := folder / "tune.msq").write_text(tune_text(engine), encoding="ascii")
    engine = engine_for(Stated(banks=engine.banks), read_tune(tune))
    patient = {"ecu_timeout_s": ECU_TIMEOUT_S, "stale_s": ECU_TIMEOUT_S}
    texts = files(Setup(engine, tune=tune, limits=LimitSettings.model_validate(patient)))
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    written = load_settings(folder / SETTINGS)
    update = {name: getattr(written, name) for name in _WRITTEN}
    update["limits"] = written.limits.model_copy(update=patient)
    return settings.model_copy(update=update), texts[SCRIPT].encode()
