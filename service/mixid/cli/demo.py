"""The demo's set-up: the virtual engine, an embedded broker and the daemon in one process."""

import asyncio
import contextlib
import socket
import tempfile
import threading
from pathlib import Path

from mixid.cli.follow import identify
from mixid.daemon.runtime import favour_control_loop, until
from mixid.daemon.service import Daemon
from mixid.results.result import Result
from mixid.settings import Settings
from mixid.settings.connections import CanSettings, MqttSettings, StorageSettings
from mixid.settings.mapping import MappingSettings
from mixid.settings.xcp import XcpSettings
from mixid.simulator.live import run_live
from mixid.simulator.xcp import mapping as virtual
from mixid.simulator.xcp.a2l import write_a2l
from mixid.simulator.xcp.live import run_xcp_live
from mixid_drivers.embedded_broker import LOOPBACK, embedded_broker

ECU_TIMEOUT_S = 1.0
"""Longer than on a bench, so that a busy computer does not abort the demo. No engine is at risk."""
_START_S = 10.0


async def identify_virtual_engine(settings: Settings, over_xcp: bool = False) -> list[Result]:
    """One run, commanded over MQTT. It touches no real bus, broker or stored result."""
    long_timeout = {"ecu_timeout_s": ECU_TIMEOUT_S}
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mixid-demo-")))
        port = await stack.enter_async_context(embedded_broker())
        settings = settings.model_copy(
            update={
                "can": CanSettings(interface="virtual", channel="demo"),
                "mqtt": MqttSettings(host=LOOPBACK, port=port),
                "storage": StorageSettings(folder=folder),
                "mapping": MappingSettings(),
                "xcp": XcpSettings(),
                "limits": settings.limits.model_copy(
                    update={**long_timeout, "stale_s": ECU_TIMEOUT_S}
                ),
                "sim": settings.sim.model_copy(update=long_timeout),
            }
        )
        if over_xcp:
            settings = _over_xcp(settings, folder / "ecu.a2l")
        daemon = Daemon(settings, prefer_mqtt_5=False)
        favour_control_loop()

        play = run_xcp_live if over_xcp else run_live
        stop_engine, stop_daemon = threading.Event(), asyncio.Event()
        engine = asyncio.create_task(asyncio.to_thread(play, settings, stop_engine))
        stack.push_async_callback(_end, stop_engine, engine)
        stack.push_async_callback(_end, stop_daemon, asyncio.create_task(daemon.run(stop_daemon)))

        await until(lambda: daemon.status().speed_rpm is not None, _START_S)
        results, _ = await identify(settings)
        return results


def _over_xcp(settings: Settings, a2l: Path) -> Settings:
    """The settings that drive the virtual slave, whose A2L this writes."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind((LOOPBACK, 0))
        port = probe.getsockname()[1]
    slave = {"locked": False, "watchdog": settings.procedure.fuel == "fixed"}
    sim = settings.sim.model_copy(update={"xcp": settings.sim.xcp.model_copy(update=slave)})
    xcp = {
        "a2l": a2l,
        "host": LOOPBACK,
        "port": port,
        "timeout_s": ECU_TIMEOUT_S / 2,
        "watchdog": virtual.WATCHDOG if sim.xcp.watchdog else "none",
        "inputs": virtual.INPUTS | (virtual.PRESSURE_INPUT if sim.manifold_pressure else {}),
        "command": virtual.COMMAND,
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
    return settings


async def _end(stop: threading.Event | asyncio.Event, task: asyncio.Task[None]) -> None:
    stop.set()
    await task
