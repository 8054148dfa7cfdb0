"""The virtual bench as a campaign's test cell. A real cell's automation does the same."""

import asyncio
import contextlib
import threading
from collections.abc import Iterator

from pydantic import ValidationError

from mixid.campaign.records import CellRequest
from mixid.cli import warn
from mixid.daemon.messages import topic
from mixid.daemon.tasks import race, until
from mixid.settings import Settings
from mixid.settings.simulator import SimulatorSettings
from mixid.simulator.bench import VirtualBench
from mixid_drivers import mqtt
from mixid_drivers.errors import InputError

RETRY_S = 0.5


@contextlib.contextmanager
def following_set_points(settings: Settings, bench: VirtualBench) -> Iterator[None]:
    """Meanwhile the bench goes where it is asked, and otherwise holds its point."""
    mqtt.tls_context(settings.mqtt)
    stop = threading.Event()

    async def serve() -> None:
        await race(_follow(settings, bench), until(stop.is_set, float("inf")))

    thread = threading.Thread(target=lambda: asyncio.run(serve()), name="test cell", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


async def _follow(settings: Settings, bench: VirtualBench) -> None:
    complaint = None
    while True:
        try:
            async with mqtt.connect(settings.mqtt) as broker:
                await broker.subscribe(topic(settings.bench, "set_point"))
                complaint = None
                while True:
                    _obey(await broker.receive(), bench)
        except (mqtt.BrokerError, InputError) as error:
            if complaint != str(error):
                warn(complaint := str(error))
        await asyncio.sleep(RETRY_S)


def _obey(message: mqtt.Message, bench: VirtualBench) -> None:
    """Like a real cell, it does not go where its engine cannot run."""
    with contextlib.suppress(ValidationError):
        request = CellRequest.model_validate_json(message.payload)
        if request.speed_rpm and request.load_pct and not message.retained:
            point = SimulatorSettings(speed_rpm=request.speed_rpm, load_pct=request.load_pct)
            bench.set_point(point.speed_rpm, point.load_pct)
