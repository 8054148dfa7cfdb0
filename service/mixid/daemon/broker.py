"""The daemon's side of MQTT, which is connected again whenever it is lost."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from pydantic import ValidationError

from mixid.campaign.records import SetPointRequest
from mixid.daemon.admission import ANONYMOUS
from mixid.daemon.health import Health
from mixid.daemon.refusals import Refusals
from mixid.daemon.replies import Replies
from mixid.daemon.runtime import now, race
from mixid.daemon.storage import Storage
from mixid.remote.access import anonymous_problem
from mixid.remote.messages import (
    HEARTBEAT_S,
    MAX_COMMAND_BYTES,
    OFFLINE,
    Progress,
    Reply,
    Status,
    topic,
)
from mixid.results.record import Record
from mixid.settings import Settings
from mixid_drivers import mqtt
from mixid_drivers.errors import InputError
from mixid_drivers.lookout import BEAT_S, Lookout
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
_NO_LOOKOUT = (
    "the lookout's process has failed, so a frozen daemon would be late to show as offline;"
    " restart the daemon"
)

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
        set_point_request: Callable[[], SetPointRequest | None],
        take_command: Callable[[bytes, bool], bool],
    ) -> None:
        """`take_command` is as `Inbox.take`."""
        self.is_up = False
        self._settings = settings
        self._storage = storage
        self._health = health
        self._status = status
        self._progress = progress
        self._set_point_request = set_point_request
        self._take_command = take_command
        self._replies = Replies()
        self._has_replies = asyncio.Event()
        self._announced: object = None
        self._status_due_s = 0.0
        self._announcing = asyncio.Lock()
        self._unacknowledged: list[asyncio.Task[None]] = []
        """Each publishes one status."""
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

    def reply(self, reply: Reply, is_to_stop: bool) -> None:
        """Queue a reply. It follows a status that already shows the command's effect."""
        self._replies.add(reply, is_to_stop)
        self._has_replies.set()

    async def keep_connected(self, lookout: Lookout, prefer_version_5: bool) -> None:
        """Serve until cancelled, and then say `offline`."""
        await race(self._connect_and_serve(lookout, prefer_version_5), self._keep_beating(lookout))

    async def _keep_beating(self, lookout: Lookout) -> None:
        while True:
            self._health.update("lookout", None if lookout.beat() else _NO_LOOKOUT)
            await asyncio.sleep(BEAT_S)

    async def _connect_and_serve(self, lookout: Lookout, prefer_version_5: bool) -> None:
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
                    lookout.watch(broker.descriptor)
                    await self._serve(broker, grace_s)
            except (mqtt.BrokerError, InputError) as error:
                self._health.report("broker", error)
            finally:
                lookout.watch(None)
            grace_s = RESUBSCRIBE_S
            await asyncio.sleep(RETRY_S)

    async def _serve(self, broker: mqtt.Connection, grace_s: float) -> None:
        self._health.update(
            ANONYMOUS, anonymous_problem(self._settings, broker.is_to_this_computer)
        )
        self._announced = None
        try:
            await broker.subscribe(self._topic("command"), self._on_command)
            await broker.subscribe(self._topic("status"))
            self.is_up = True
            self._health.clear("broker")
            log.info("connected to %s:%d", self._settings.mqtt.host, self._settings.mqtt.port)
            await race(
                self._listen(broker),
                self._announce(broker),
                self._send_replies(broker),
                self._deliver(broker, grace_s),
            )
        finally:
            self.is_up = False
            unacknowledged, self._unacknowledged = self._unacknowledged, []
            for task in unacknowledged:
                task.cancel()
            await asyncio.gather(*unacknowledged, return_exceptions=True)
            with contextlib.suppress(mqtt.BrokerError, TimeoutError):
                async with asyncio.timeout(HEARTBEAT_S):
                    await broker.publish(self._topic("status"), _OFFLINE, retain=True)

    def _on_command(self, message: mqtt.Message) -> None:
        """A retained command counts only if it stops the engine's moves, and is fresh.

        The old one that a broker has kept comes before its answer to the second subscription.
        """
        is_old = message.retained and not self.is_up
        if is_old or not self._take_command(message.payload, message.retained):
            log.warning("ignored a retained command; publish commands without that flag")

    async def _listen(self, broker: mqtt.Connection) -> None:
        while True:
            self._look_for_twin(await broker.receive())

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
        progress_due_s = 0.0
        while True:
            now_s = now()
            if now_s - self._twin_seen_s > TWIN_MEMORY_S:
                self._health.clear("bench name")
            await self._announce_news(broker)
            if now_s >= progress_due_s and (progress := self._progress()):
                progress_due_s = now_s + PROGRESS_PERIOD_S
                await self._publish(broker, "progress", progress, qos=0)
            await asyncio.sleep(_POLL_S)

    async def _announce_news(self, broker: mqtt.Connection, even_if_none: bool = False) -> None:
        """Send the status if it has changed or is due, ahead of whatever the caller sends next.

        Its acknowledgement may be behind a flood of commands, so the next does not wait for it.
        """
        async with self._announcing:
            for task in [each for each in self._unacknowledged if each.done()]:
                self._unacknowledged.remove(task)
                task.result()
            status, request = self._status(), self._set_point_request()
            news = _news(status), request
            if even_if_none or news != self._announced or now() >= self._status_due_s:
                self._announced, self._status_due_s = news, now() + HEARTBEAT_S
                if request:  # QoS 0 and not retained: a stale one must never move an engine
                    await self._publish(broker, "set_point", request, qos=0)
                publishing = self._publish(broker, "status", status, retain=True)
                self._unacknowledged.append(asyncio.create_task(publishing))
                await asyncio.sleep(0)

    async def _send_replies(self, broker: mqtt.Connection) -> None:
        while True:
            self._has_replies.clear()
            while reply := self._replies.first:
                await self._announce_news(broker)
                await self._publish(broker, "reply", reply)
                self._replies.remove(reply)
            await self._has_replies.wait()

    async def _deliver(self, broker: mqtt.Connection, grace_s: float) -> None:
        await asyncio.sleep(grace_s)
        self._refusals.note_connection(now())
        while True:
            outcomes = await self._storage.next_due(*self._refusals.postponed(now()))
            await self._announce_news(broker)  # with an outcome, a client knows of any fault
            taken = [outcome for outcome in outcomes if await self._offer(broker, outcome)]
            self._health.update("delivery", self._refusals.problem)
            if taken:
                await asyncio.sleep(SETTLE_S)
                # The answer to this status shows that the broker is still there.
                await self._announce_news(broker, even_if_none=True)
                await asyncio.gather(*self._unacknowledged)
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
