"""The demo's set-up: the virtual engine, an embedded broker and the daemon in one process."""

import asyncio
import contextlib
import functools
import socket
import tempfile
import threading
from collections.abc import AsyncIterator, Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from mixid.calibration.export import TableFit
from mixid.calibration.tune_fit import TuneFit
from mixid.campaign.route import MAX_POINTS, Point
from mixid.cli import EXIT_NOT_CONVERGED, warn
from mixid.cli.fitting import fit_with_progress
from mixid.cli.follow import campaign, identify
from mixid.cli.virtual_cell import following_set_points
from mixid.daemon.runtime import favour_control_loop, until
from mixid.daemon.service import Daemon
from mixid.remote.stored import stored_proofs, stored_runs
from mixid.results.folders import state_folder
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid.settings import Settings
from mixid.settings.calibration import CalibrationSettings
from mixid.settings.connections import CanSettings, MqttSettings, StorageSettings
from mixid.settings.mapping import MappingSettings
from mixid.settings.xcp import XcpSettings
from mixid.simulator.live import run_live
from mixid.simulator.xcp import mapping as virtual
from mixid.simulator.xcp.a2l import write_a2l
from mixid.simulator.xcp.bench import XcpBench
from mixid.simulator.xcp.dcm import dcm_path
from mixid.simulator.xcp.live import run_xcp_live
from mixid_drivers.embedded_broker import LOOPBACK, embedded_broker

ECU_TIMEOUT_S = 1.0
"""Longer than on a bench, so that a busy computer does not abort the demo. No engine is at risk."""
_START_S = 10.0


async def identify_virtual_engine(settings: Settings, over_xcp: bool = False) -> list[Result]:
    """One run, commanded over MQTT."""
    async with _virtual_bench(settings, over_xcp) as settings:
        results, _ = await identify(settings)
        return results


class Calibrated(NamedTuple):
    """What the demo of a calibration has come to."""

    exit_status: int
    results: list[Result]
    proofs: list[Proof]
    fit: TableFit | TuneFit | None


async def calibrate_virtual_engine(
    settings: Settings, strategy: str, points: Sequence[Point]
) -> Calibrated:
    """A campaign, the fit of the ECU's tables, and their proof. Raises InputError."""
    async with bench_with_tables(settings, strategy) as settings:
        folder = state_folder(settings)
        wanted = [{"speed_rpm": speed, "load_pct": load} for speed, load in points]
        status = await campaign(settings, None, "campaign", False, points=wanted)
        results = list(chain.from_iterable(stored_runs(folder, None, 2 * MAX_POINTS, warn)))
        if not any(result.status == "converged" for result in results):
            return Calibrated(EXIT_NOT_CONVERGED, results, [], None)
        warn("fitting the ECU's tables, and proving them at each point")
        status = max(status, await campaign(settings, None, "campaign", False, prove=True))
        fit = await asyncio.to_thread(fit_with_progress, results, settings)
        return Calibrated(status, results, stored_proofs(folder), fit)


def bench_with_tables(
    settings: Settings, strategy: str
) -> contextlib.AbstractAsyncContextManager[Settings]:
    """An ECU of that strategy over XCP, and a test cell. Gives the daemon's settings."""
    slave = settings.sim.xcp.model_copy(update={"strategy": strategy})
    sim = settings.sim.model_copy(update={"xcp": slave, "manifold_pressure": True})
    return _virtual_bench(settings.model_copy(update={"sim": sim}), True)


@contextlib.asynccontextmanager
async def _virtual_bench(settings: Settings, over_xcp: bool) -> AsyncIterator[Settings]:
    """With the built-in ECU. Gives the daemon's settings."""
    async with isolated(settings) as settings:
        if over_xcp:
            assert settings.storage.folder
            settings = _over_xcp(settings, settings.storage.folder / "ecu.a2l")
        on_air = threading.Event()
        async with serving(settings, functools.partial(_play, settings, on_air), on_air.is_set):
            yield settings


@contextlib.asynccontextmanager
async def isolated(settings: Settings) -> AsyncIterator[Settings]:
    """The settings with a bus, a broker and a folder that last as long as the block."""
    long_timeout = {"ecu_timeout_s": ECU_TIMEOUT_S}
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mixid-demo-")))
        port = await stack.enter_async_context(embedded_broker())
        yield settings.model_copy(
            update={
                "can": CanSettings(interface="virtual", channel="demo"),
                "mqtt": MqttSettings(host=LOOPBACK, port=port),
                "storage": StorageSettings(folder=folder),
                "mapping": MappingSettings(),
                "xcp": XcpSettings(),
                "calibration": CalibrationSettings(),
                "limits": settings.limits.model_copy(
                    update={**long_timeout, "stale_s": ECU_TIMEOUT_S}
                ),
                "sim": settings.sim.model_copy(update=long_timeout),
            }
        )


@contextlib.asynccontextmanager
async def serving(
    settings: Settings,
    play: Callable[[threading.Event], None],
    can_connect: Callable[[], bool] = lambda: True,
) -> AsyncIterator[None]:
    """Runs the daemon, and in a thread an engine that plays until its event is set."""
    async with contextlib.AsyncExitStack() as stack:
        daemon = Daemon(settings, prefer_mqtt_5=False)
        favour_control_loop()

        stop_engine, stop_daemon = threading.Event(), asyncio.Event()
        engine = asyncio.create_task(asyncio.to_thread(play, stop_engine))
        stack.push_async_callback(_end, stop_engine, engine)
        await until(lambda: can_connect() or engine.done(), _START_S)
        stack.push_async_callback(_end, stop_daemon, asyncio.create_task(daemon.run(stop_daemon)))

        await until(lambda: daemon.status().speed_rpm is not None, _START_S)
        yield


def _play(settings: Settings, on_air: threading.Event, stop: threading.Event) -> None:
    if not settings.xcp.a2l:
        on_air.set()
        run_live(settings, stop)
        return
    slave = XcpBench(settings)
    with following_set_points(settings, slave.bench):
        run_xcp_live(settings, stop, slave, on_air.set)


def _over_xcp(settings: Settings, a2l: Path) -> Settings:
    """The settings that drive the virtual slave, whose A2L this writes."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind((LOOPBACK, 0))
        port = probe.getsockname()[1]
    slave = {"locked": False, "watchdog": settings.procedure.fuel == "fixed"}
    sim = settings.sim.model_copy(update={"xcp": settings.sim.xcp.model_copy(update=slave)})
    has_pressure = sim.manifold_pressure or settings.engine.air_input == "pressure"
    xcp = {
        "a2l": a2l,
        "host": LOOPBACK,
        "port": port,
        "timeout_s": ECU_TIMEOUT_S / 2,
        "watchdog": virtual.WATCHDOG if sim.xcp.watchdog else "none",
        "inputs": virtual.INPUTS | (virtual.PRESSURE_INPUT if has_pressure else {}),
        "command": virtual.command_for(sim.xcp.strategy),
    }
    settings = settings.model_copy(
        update={
            "xcp": XcpSettings.model_validate(xcp),
            "mapping": MappingSettings.model_validate({"injector_dead_time_ms": 0}),
            "procedure": settings.procedure.model_copy(update={"confirm_timeout_s": _START_S}),
            "sim": sim,
        }
    )
    write_a2l(settings)
    if strategy := sim.xcp.strategy:
        tables = virtual.calibration_for(strategy) | {"dataset": dcm_path(settings)}
        calibration = CalibrationSettings.model_validate(tables)
        settings = settings.model_copy(update={"calibration": calibration})
    return settings


async def _end(stop: threading.Event | asyncio.Event, task: asyncio.Task[None]) -> None:
    stop.set()
    await task
