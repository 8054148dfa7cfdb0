"""A whole test cell in one process: virtual engine, embedded broker and the real daemon."""

import asyncio
import contextlib
import tempfile
import threading
from pathlib import Path

from mixid.cli.remote import identify
from mixid.daemon.process import favour_control_loop
from mixid.daemon.service import Daemon
from mixid.daemon.tasks import until
from mixid.results.result import Result
from mixid.settings import Settings
from mixid.settings.connections import CanSettings, MqttSettings, StorageSettings
from mixid.settings.mapping import MappingSettings
from mixid.simulator.live import run_live
from mixid_drivers.embedded_broker import LOOPBACK, embedded_broker

ECU_TIMEOUT_S = 1.0
"""No engine is at stake, so a busy computer's hiccups need not abort the run."""
_START_S = 10.0


async def identify_virtual_engine(settings: Settings) -> list[Result]:
    """One run, commanded over MQTT. It touches no real bus, broker or stored result."""
    patient = {"ecu_timeout_s": ECU_TIMEOUT_S}
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mixid-demo-")))
        port = await stack.enter_async_context(embedded_broker())
        settings = settings.model_copy(
            update={
                "can": CanSettings(interface="virtual", channel="demo"),
                "mqtt": MqttSettings(host=LOOPBACK, port=port),
                "storage": StorageSettings(folder=folder),
                "mapping": MappingSettings(),
                "limits": settings.limits.model_copy(update={**patient, "stale_s": ECU_TIMEOUT_S}),
                "sim": settings.sim.model_copy(update=patient),
            }
        )
        daemon = Daemon(settings, prefer_mqtt_5=False)
        favour_control_loop()

        stop_engine, stop_daemon = threading.Event(), asyncio.Event()
        engine = asyncio.create_task(asyncio.to_thread(run_live, settings, stop_engine))
        stack.push_async_callback(_end, stop_engine, engine)
        stack.push_async_callback(_end, stop_daemon, asyncio.create_task(daemon.run(stop_daemon)))

        await until(lambda: daemon.status().speed_rpm is not None, _START_S)
        return await identify(settings)


async def _end(stop: threading.Event | asyncio.Event, task: asyncio.Task[None]) -> None:
    stop.set()
    await task
