"""The virtual test cell: moves the virtual engine to the set points that a campaign publishes."""

import asyncio
import contextlib
import threading
from collections.abc import Iterator

from pydantic import ValidationError

from mixid.campaign.records import SetPointRequest
from mixid.cli import warn
from mixid.daemon.runtime import race, until
from mixid.remote.messages import topic
from mixid.settings import Settings
from mixid.settings.simulator import SimulatorSettings
from mixid.simulator.bench import VirtualBench
from mixid_drivers import mqtt, mqtt_login
from mixid_drivers.errors import InputError

RETRY_S = 0.5


@contextlib.contextmanager
def following_set_points(settings: Settings, bench: VirtualBench) -> Iterator[None]:
    """Within the block, a thread moves the bench to each set point published over MQTT."""
    mqtt_login.tls_context(settings.mqtt)  # so that bad certificates raise outside the thread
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
    last_warning = None
    while True:
        try:
            async with mqtt.connect(settings.mqtt) as broker:
                await broker.subscribe(topic(settings.bench, "set_point"))
                last_warning = None
                while True:
                    _apply_set_point(await broker.receive(), bench)
        except (mqtt.BrokerError, InputError) as error:
            if last_warning != str(error):
                warn(last_warning := str(error))
        await asyncio.sleep(RETRY_S)


def _apply_set_point(message: mqtt.Message, bench: VirtualBench) -> None:
    """Move to a set point, unless it is retained or outside the virtual engine's range."""
    with contextlib.suppress(ValidationError):
        request = SetPointRequest.model_validate_json(message.payload)
        if request.speed_rpm and request.load_pct and not message.retained:
            point = SimulatorSettings(speed_rpm=request.speed_rpm, load_pct=request.load_pct)
            bench.set_point(point.speed_rpm, point.load_pct)
