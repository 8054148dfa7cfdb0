"""Talks to a running daemon, as any test-cell automation would."""

import asyncio
import contextlib
import secrets
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Any

from pydantic import ValidationError

from mixid.campaign.records import CampaignProgress
from mixid.remote.messages import (
    OFFLINE,
    PUBLISHED,
    Action,
    Progress,
    Reply,
    Request,
    Status,
    topic,
)
from mixid.remote.stored import stored_outcomes
from mixid.results.proof import Proof
from mixid.results.record import Record
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers import mqtt
from mixid_drivers.errors import InputError

PATIENCE_S = 5.0
"""How long to wait for a reply, or for the daemon's first status."""
SILENCE_S = 30.0
"""How long to follow a run with no message about it. Longer than a restart by systemd takes."""
REPEAT_ABORT_S = 1.0
_RETRY_S = 0.25


class Client:
    """An MQTT client of one daemon, used with `async with`.

    Its methods raise InputError if the broker or the daemon does not answer.
    """

    _broker: mqtt.Connection

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._connection = contextlib.AsyncExitStack()
        self._missed = deque[Record]()
        self.last_status: Status | None = None
        self.on_status: Callable[[Status], None] = lambda _: None
        """Gets each fresh status that is read, `offline` included."""

    async def __aenter__(self) -> "Client":
        try:
            await self._connect()
        except mqtt.BrokerError as error:
            raise InputError(str(error)) from None
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._connection.aclose()

    async def status(self) -> Status:
        """Wait for a fresh status. A retained one is ignored, as its daemon may have died."""
        async with self._reply_timeout():
            while True:
                record, is_retained = await self._next()
                if isinstance(record, Status) and record.state == OFFLINE:
                    raise InputError(f"the daemon of {self._bench} is offline; start `mixid run`")
                if isinstance(record, Status) and not is_retained:
                    return record

    async def ask(self, action: Action, command_id: str | None = None, **keys: Any) -> Reply:
        """Send a command at once, and wait for its reply.

        An abort is repeated until then, as the broker drops it while the daemon reconnects.
        """
        request = Request(id=command_id or f"cli-{secrets.token_hex(6)}", action=action, **keys)
        payload = request.model_dump_json(exclude_none=True)
        async with self._reply_timeout():
            while True:
                await self._broker.publish(self._topic("command"), payload)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(REPEAT_ABORT_S if action == "abort" else None):
                        return await self._reply_to(request.id)

    async def messages(self) -> AsyncIterator[tuple[Record, bool]]:
        """All that the daemon publishes, and whether it was retained, until the broker is lost."""
        try:
            while True:
                yield await self._next()
        except mqtt.BrokerError as error:
            raise InputError(str(error)) from None

    async def outcomes(self, run_id: str, on_progress: Callable[[Progress], None]) -> list[Result]:
        """Follow a run to its outcomes, one per bank, through restarts of broker and daemon."""
        results: dict[int, Result] = {}
        async with self._silence_timeout(f"run {run_id}") as restart_timeout:
            while len(results) < ((self.last_status and self.last_status.banks) or 1):
                record = await self._next_despite_outages(run_id)
                if results and _has_delivered(record, run_id):
                    break  # the segment frames showed fewer banks than the settings
                if getattr(record, "run_id", None) != run_id:
                    continue
                restart_timeout()
                if isinstance(record, Result):
                    results[record.bank] = record
                elif isinstance(record, Progress):
                    on_progress(record)
        return [results[bank] for bank in sorted(results)]

    async def proof(self, run_id: str, on_progress: Callable[[Progress], None]) -> Proof:
        """Follow a proof to its outcome in the same way."""
        async with self._silence_timeout(f"proof {run_id}") as restart_timeout:
            while True:
                record = await self._next_despite_outages(run_id)
                if isinstance(record, Proof) and record.id == run_id:
                    return record
                if getattr(record, "run_id", None) == run_id:
                    restart_timeout()
                    if isinstance(record, Progress):
                        on_progress(record)

    async def campaign(
        self,
        campaign_id: str,
        on_progress: Callable[[CampaignProgress], None],
        on_result: Callable[[Result | Proof], None],
    ) -> CampaignProgress:
        """Follow a campaign until it stops and all results are delivered, each reported once."""
        given: set[str] = set()
        async with self._silence_timeout("the campaign") as restart_timeout:
            while True:
                record = await self._next_despite_outages(campaign_id)
                if isinstance(record, Result | Proof) and record.command_id == campaign_id:
                    if record.id not in given:
                        on_result(record)
                    given.add(record.id)
                elif isinstance(record, Status) and record.campaign:
                    if record.campaign.id != campaign_id:
                        continue
                    restart_timeout()
                    on_progress(record.campaign)
                    is_busy = record.run_id or record.state == "verifying"
                    is_delivering = record.undelivered_results > record.refused_results
                    if not (record.campaign.state == "running" or is_busy or is_delivering):
                        return record.campaign

    @contextlib.asynccontextmanager
    async def _silence_timeout(self, what: str) -> AsyncIterator[Callable[[], None]]:
        """Time out after SILENCE_S. Yields a function that restarts that time."""
        try:
            async with asyncio.timeout(SILENCE_S) as silence:
                yield lambda: silence.reschedule(asyncio.get_running_loop().time() + SILENCE_S)
        except TimeoutError:
            problems = self.last_status.problems if self.last_status else ()
            raise InputError(
                "; ".join([f"no word of {what} for {SILENCE_S:g} s", *problems])
                + "; `mixid results` on the daemon's computer shows what has come of it"
            ) from None

    @property
    def _bench(self) -> str:
        broker = self._settings.mqtt
        return f"bench {self._settings.bench} at {broker.host}:{broker.port}"

    def _topic(self, name: str) -> str:
        return topic(self._settings.bench, name)

    async def _connect(self) -> None:
        await self._connection.aclose()
        self._broker = await self._connection.enter_async_context(mqtt.connect(self._settings.mqtt))
        for name in PUBLISHED:
            await self._broker.subscribe(self._topic(name))

    async def _next(self) -> tuple[Record, bool]:
        while True:
            message = await self._broker.receive()
            with contextlib.suppress(ValidationError):  # not from a daemon
                model = PUBLISHED[message.topic.rpartition("/")[2]]
                record = model.model_validate_json(message.payload)
                if isinstance(record, Status) and record.state != OFFLINE:
                    self.last_status = record
                if isinstance(record, Status) and not message.retained:
                    self.on_status(record)
                return record, message.retained

    async def _reply_to(self, command_id: str) -> Reply:
        while True:
            record, is_retained = await self._next()
            if isinstance(record, Reply) and record.id == command_id and not is_retained:
                return record

    async def _next_despite_outages(self, followed_id: str) -> Record:
        """What the daemon published before this client was back comes from its store, if near."""
        while not self._missed:
            try:
                return (await self._next())[0]
            except mqtt.BrokerError:
                await asyncio.sleep(_RETRY_S)
                with contextlib.suppress(mqtt.BrokerError):
                    await self._connect()
                    self._missed += await asyncio.to_thread(
                        stored_outcomes, self._settings, followed_id
                    )
        return self._missed.popleft()

    @contextlib.asynccontextmanager
    async def _reply_timeout(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(PATIENCE_S):
                yield
        except TimeoutError:
            raise InputError(
                f"no daemon answers for {self._bench}; check the bench's name, and that"
                " `mixid run` is running"
            ) from None
        except mqtt.BrokerError as error:
            raise InputError(str(error)) from None


def _has_delivered(record: Record, run_id: str) -> bool:
    if not isinstance(record, Status) or record.state == OFFLINE:
        return False
    return record.run_id != run_id and record.undelivered_results == 0
