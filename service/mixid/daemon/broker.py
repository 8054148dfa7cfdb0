"""The daemon's side of MQTT, which is connected again whenever it is lost."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Callable

from pydantic import ValidationError

from mixid.campaign.records import CellRequest
from mixid.daemon.health import Health
from mixid.daemon.messages import (
    HEARTBEAT_S,
    MAX_COMMAND_BYTES,
    OFFLINE,
    Progress,
    Reply,
    Status,
    topic,
)
from mixid.daemon.refusals import Refusals
from mixid.daemon.runtime import now, race
from mixid.daemon.storage import Storage
from mixid.results.record import Record
from mixid.settings import Settings
from mixid_drivers import mqtt
from mixid_drivers.errors import InputError
from mixid_drivers.store import Outcome

RETRY_S = 0.5
RESUBSCRIBE_S = 2.0
"""After an outage, subscribers get this long to come back before the outbox is emptied."""
SETTLE_S = 0.5
"""An outcome counts as delivered if the broker is still there this long after acknowledging it.

A broker acknowledges a message before it has passed it on, and may die in between.
"""
PROGRESS_PERIOD_S = 0.25
TWIN_MEMORY_S = 3 * HEARTBEAT_S
"""A twin is a second daemon with this bench's name. It is forgotten after this long a silence."""

_POLL_S = 0.05
_OFFLINE = Status(state=OFFLINE).model_dump_json(include={"state"}).encode()

log = logging.getLogger(__name__)


class BrokerSession:
    """Takes commands in, and sends replies, status, progress, set points and the outbox."""

    def __init__(
        self,
        settings: Settings,
        storage: Storage,
        health: Health,
        status: Callable[[], Status],
        progress: Callable[[], Progress | None],
        cell_request: Callable[[], CellRequest | None],
    ) -> None:
        self.commands: asyncio.Queue[bytes] = asyncio.Queue(mqtt.MAX_QUEUED_MESSAGES)
        self.is_up = False
        self._settings = settings
        self._storage = storage
        self._health = health
        self._status = status
        self._progress = progress
        self._cell_request = cell_request
        self._replies: deque[Reply] = deque(maxlen=mqtt.MAX_QUEUED_MESSAGES)
        self._has_replies = asyncio.Event()
        self._twin_seen_s = float("-inf")
        self._refusals = Refusals()

    @property
    def refused_count(self) -> int:
        """How many outcomes in the outbox the broker has refused."""
        return len(self._refusals)

    @property
    def is_delivering(self) -> bool:
        """The outbox holds outcomes that the broker can be expected to take soon."""
        return self.is_up and self._storage.undelivered > self.refused_count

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
                # The client id is constant, so the broker ends our previous session first, and
                # that session's will cannot overwrite the new status.
                async with mqtt.connect(
                    self._settings.mqtt,
                    client_id=f"mixid-{self._storage.instance}",
                    will=will,
                    prefer_version_5=prefer_version_5,
                ) as broker:
                    await self._serve(broker, grace_s)
            except (mqtt.BrokerError, InputError) as error:
                self._health.report("broker", error)
            grace_s = RESUBSCRIBE_S
            await asyncio.sleep(RETRY_S)

    async def _serve(self, broker: mqtt.Connection, grace_s: float) -> None:
        try:
            await broker.subscribe(self._topic("command"))
            await broker.subscribe(self._topic("status"))
            self.is_up = True
            self._health.clear("broker")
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
        """Report a twin at its second status. One alone may be an old, retained message.

        The retained flag cannot tell, as in MQTT 5 a live status carries it too.
        """
        with contextlib.suppress(ValidationError):
            instance = Status.model_validate_json(message.payload[:MAX_COMMAND_BYTES]).instance
            if instance in (None, self._storage.instance):
                return
            now_s = now()
            if now_s - self._twin_seen_s < TWIN_MEMORY_S:
                self._health.report(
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
                self._health.clear("bench name")
            self._has_replies.clear()
            replies = list(self._replies)
            status, request = self._status(), self._cell_request()
            if news != (_news(status), request) or now_s >= status_due_s:
                news, status_due_s = (_news(status), request), now_s + HEARTBEAT_S
                if request:  # QoS 0 and not retained: a stale one must never move an engine
                    await self._publish(broker, "set_point", request, qos=0)
                await self._publish(broker, "status", status, retain=True)
            for reply in replies:
                await self._publish(broker, "reply", reply)
                if self._replies and self._replies[0] is reply:
                    self._replies.popleft()
            if now_s >= progress_due_s and (progress := self._progress()):
                progress_due_s = now_s + PROGRESS_PERIOD_S
                await self._publish(broker, "progress", progress, qos=0)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_POLL_S):
                    await self._has_replies.wait()

    async def _deliver(self, broker: mqtt.Connection, grace_s: float) -> None:
        await asyncio.sleep(grace_s)
        self._refusals.note_connection(now())
        while True:
            outcomes = await self._storage.next_due(*self._refusals.postponed(now()))
            taken = [outcome for outcome in outcomes if await self._offer(broker, outcome)]
            self._health.update("delivery", self._refusals.problem)
            if taken:
                await asyncio.sleep(SETTLE_S)
                # The answer to this status shows that the broker is still there.
                await self._publish(broker, "status", self._status(), retain=True)
                await self._storage.mark_delivered(taken)

    async def _offer(self, broker: mqtt.Connection, outcome: Outcome) -> bool:
        """Whether the broker takes an outcome."""
        if not self._refusals.begin_offer(outcome, now()):
            return False
        try:
            await broker.publish(self._topic(outcome.topic), outcome.payload)
        except mqtt.RefusedError as error:
            self._refusals.note_refused(outcome, str(error), now())
            return False
        self._refusals.note_taken(outcome)
        return True

    async def _publish(
        self, broker: mqtt.Connection, name: str, record: Record, qos: int = 1, retain: bool = False
    ) -> None:
        """Publish what is not stored. If the broker refuses it, the other topics must go on."""
        try:
            await broker.publish(
                self._topic(name), record.model_dump_json(), qos=qos, retain=retain
            )
        except mqtt.RefusedError as error:
            self._health.report(f"topic {name}", error)
        else:
            self._health.clear(f"topic {name}")

    def _topic(self, name: str) -> str:
        return topic(self._settings.bench, name)


def _news(status: Status) -> object:
    """The parts of the status whose change is published at once, not at the next heartbeat."""
    campaign = status.campaign and status.campaign.model_dump(exclude={"reason", "time_left_s"})
    return status.state, status.ecu_unattended, status.run_id, status.problems, campaign
