"""The daemon's side of MQTT, which is connected again whenever it is lost."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Callable

from pydantic import ValidationError

from mixid.campaign.records import CellRequest
from mixid.daemon.archive import Archive
from mixid.daemon.messages import (
    HEARTBEAT_S,
    MAX_COMMAND_BYTES,
    OFFLINE,
    Progress,
    Reply,
    Status,
    topic,
)
from mixid.daemon.problems import Problems
from mixid.daemon.tasks import now, race
from mixid.settings import Settings
from mixid_drivers import mqtt
from mixid_drivers.errors import InputError

RETRY_S = 0.5
RESUBSCRIBE_S = 2.0
"""After an outage, subscribers get this long to come back before the outbox is emptied."""
SETTLE_S = 0.5
"""A broker acknowledges a result before it has passed it on; it must outlive that by this."""
PROGRESS_PERIOD_S = 0.25
TWIN_MEMORY_S = 3 * HEARTBEAT_S

_POLL_S = 0.05
_OFFLINE = Status(state=OFFLINE).model_dump_json(include={"state"}).encode()

log = logging.getLogger(__name__)


class BrokerLink:
    """Takes commands in, and sends replies, status, progress, set points and the outbox."""

    def __init__(
        self,
        settings: Settings,
        archive: Archive,
        problems: Problems,
        status: Callable[[], Status],
        progress: Callable[[], Progress | None],
        cell_request: Callable[[], CellRequest | None],
    ) -> None:
        self.commands: asyncio.Queue[bytes] = asyncio.Queue(mqtt.MAX_QUEUED_MESSAGES)
        self.is_up = False
        self._settings = settings
        self._archive = archive
        self._problems = problems
        self._status = status
        self._progress = progress
        self._cell_request = cell_request
        self._replies: deque[Reply] = deque(maxlen=mqtt.MAX_QUEUED_MESSAGES)
        self._has_replies = asyncio.Event()
        self._twin_seen_s = float("-inf")

    def reply(self, reply: Reply) -> None:
        """Queue a reply. It follows a status that already shows the command's effect."""
        self._replies.append(reply)
        self._has_replies.set()

    async def keep_connected(self, prefer_version_5: bool) -> None:
        """Serve until cancelled, and then say `offline`."""
        will = mqtt.Message(self._topic("status"), _OFFLINE, retained=True)
        grace_s = 0.0
        while True:
            try:
                # With a lasting id the broker ends our last session, will and all, before this.
                async with mqtt.connect(
                    self._settings.mqtt,
                    client_id=f"mixid-{self._archive.instance}",
                    will=will,
                    prefer_version_5=prefer_version_5,
                ) as broker:
                    await self._serve(broker, grace_s)
            except (mqtt.BrokerError, InputError) as error:
                self._problems.report("broker", error)
            grace_s = RESUBSCRIBE_S
            await asyncio.sleep(RETRY_S)

    async def _serve(self, broker: mqtt.Connection, grace_s: float) -> None:
        try:
            await broker.subscribe(self._topic("command"))
            await broker.subscribe(self._topic("status"))
            self.is_up = True
            self._problems.clear("broker")
            log.info("connected to %s:%d", self._settings.mqtt.host, self._settings.mqtt.port)
            await race(self._listen(broker), self._announce(broker), self._deliver(broker, grace_s))
        finally:
            self.is_up = False
            with contextlib.suppress(mqtt.BrokerError, TimeoutError):
                async with asyncio.timeout(HEARTBEAT_S):
                    await broker.publish(self._topic("status"), _OFFLINE, retain=True)

    async def _listen(self, broker: mqtt.Connection) -> None:
        while True:
            message = await broker.receive()
            if message.topic == self._topic("status"):
                self._look_for_twin(message)
            elif message.retained:
                log.warning("ignored a retained command; publish commands without that flag")
            else:
                await self.commands.put(message.payload[: MAX_COMMAND_BYTES + 1])

    def _look_for_twin(self, message: mqtt.Message) -> None:
        """In MQTT 5 a live status is flagged as retained too, so it takes a second one."""
        with contextlib.suppress(ValidationError):
            instance = Status.model_validate_json(message.payload[:MAX_COMMAND_BYTES]).instance
            if instance in (None, self._archive.instance):
                return
            now_s = now()
            if now_s - self._twin_seen_s < TWIN_MEMORY_S:
                self._problems.report(
                    "bench name",
                    f"another daemon serves the bench {self._settings.bench} on this broker;"
                    " stop it, or give each bench its own name",
                )
            self._twin_seen_s = now_s

    async def _announce(self, broker: mqtt.Connection) -> None:
        news: object = None
        status_due_s = progress_due_s = 0.0
        while True:
            now_s = now()
            if now_s - self._twin_seen_s > TWIN_MEMORY_S:
                self._problems.clear("bench name")
            self._has_replies.clear()
            replies = list(self._replies)
            status, request = self._status(), self._cell_request()
            if news != (_news(status), request) or now_s >= status_due_s:
                news, status_due_s = (_news(status), request), now_s + HEARTBEAT_S
                if request:  # QoS 0 and not retained: a stale one must never move an engine
                    await broker.publish(self._topic("set_point"), request.model_dump_json(), qos=0)
                await broker.publish(self._topic("status"), status.model_dump_json(), retain=True)
            for reply in replies:
                await broker.publish(self._topic("reply"), reply.model_dump_json())
                if self._replies and self._replies[0] is reply:
                    self._replies.popleft()
            if now_s >= progress_due_s and (progress := self._progress()):
                progress_due_s = now_s + PROGRESS_PERIOD_S
                await broker.publish(self._topic("progress"), progress.model_dump_json(), qos=0)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_POLL_S):
                    await self._has_replies.wait()

    async def _deliver(self, broker: mqtt.Connection, grace_s: float) -> None:
        await asyncio.sleep(grace_s)
        while True:
            outcomes = await self._archive.next_due()
            for outcome in outcomes:
                await broker.publish(self._topic(outcome.topic), outcome.payload)
            await asyncio.sleep(SETTLE_S)
            # Its acknowledgement proves that the broker still lives.
            await broker.publish(
                self._topic("status"), self._status().model_dump_json(), retain=True
            )
            await self._archive.mark_delivered(outcomes)

    def _topic(self, name: str) -> str:
        return topic(self._settings.bench, name)


def _news(status: Status) -> object:
    """What does not wait for the next heartbeat."""
    campaign = status.campaign and status.campaign.model_dump(exclude={"reason", "time_left_s"})
    return status.state, status.run_id, status.problems, campaign
