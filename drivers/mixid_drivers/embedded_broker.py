"""An MQTT broker inside the process, on the loopback interface only."""

import contextlib
import logging
import socket
import warnings
from collections.abc import AsyncIterator

from amqtt.broker import Broker

LOOPBACK = "127.0.0.1"


@contextlib.asynccontextmanager
async def embedded_broker() -> AsyncIterator[int]:
    """Serve on a free port, which is yielded."""
    for chatty in ("amqtt", "transitions"):
        logging.getLogger(chatty).setLevel(logging.CRITICAL)
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port = probe.getsockname()[1]
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    with warnings.catch_warnings(action="ignore"):
        broker = Broker(config)
    await broker.start()
    try:
        yield port
    finally:
        await broker.shutdown()
