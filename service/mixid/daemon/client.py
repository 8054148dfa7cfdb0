"""Talks to a running daemon, as any test-cell automation would."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Callable
from typing import Any

from pydantic import ValidationError

from mixid.campaign.records import CampaignProgress
from mixid.daemon.messages import (
    OFFLINE,
    PUBLISHED,
    Action,
    Progress,
    Reply,
    Request,
    Status,
    topic,
)
from mixid.results.proof import Proof
from mixid.results.record import Record
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers import mqtt
from mixid_drivers.errors import InputError

PATIENCE_S = 5.0
"""For a reply, or for a daemon's first sign of life."""
SILENCE_S = 30.0
"""A run is given up after this long with no word of it. That outlasts a restart by systemd."""
_RETRY_S = 0.25


class Client:
    """`async with Client(settings)`. Raises InputError when no broker or no daemon answers."""

    _broker: mqtt.Connection

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._connection = contextlib.AsyncExitStack()
        self.last_status: Status | None = None

    async def __aenter__(self) -> "Client":
        try:
            await self._connect()
        except mqtt.BrokerError as error:
            raise InputError(str(error)) from None
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._connection.aclose()

    async def status(self) -> Status:
        """A status that the daemon has just sent: a retained one might have outlived it."""
        async with self._patiently():
            while True:
                record, is_retained = await self._next()
                if isinstance(record, Status) and record.state == OFFLINE:
                    raise InputError(f"the daemon of {self._bench} is offline; start `mixid run`")
                if isinstance(record, Status) and not is_retained:
                    return record

    async def ask(self, action: Action, command_id: str | None = None, **keys: Any) -> Reply:
        """Send a command at once, and wait for its reply."""
        request = Request(id=command_id or f"cli-{secrets.token_hex(6)}", action=action, **keys)
        async with self._patiently():
            payload = request.model_dump_json(exclude_none=True)
            await self._broker.publish(self._topic("command"), payload)
            while True:
                record, is_retained = await self._next()
                if isinstance(record, Reply) and record.id == request.id and not is_retained:
                    return record

    async def outcomes(self, run_id: str, on_progress: Callable[[Progress], None]) -> list[Result]:
        """Follow a run to its outcomes, one per bank, through restarts of broker and daemon."""
        results: dict[int, Result] = {}
        async with self._following(f"run {run_id}") as heard_of_it:
            while len(results) < ((self.last_status and self.last_status.banks) or 1):
                record = await self._next_despite_outages()
                if results and _has_delivered(record, run_id):
                    break  # the segment frames showed fewer banks than the settings
                if getattr(record, "run_id", None) != run_id:
                    continue
                heard_of_it()
                if isinstance(record, Result):
                    results[record.bank] = record
                elif isinstance(record, Progress):
                    on_progress(record)
        return [results[bank] for bank in sorted(results)]

    async def proof(self, run_id: str, on_progress: Callable[[Progress], None]) -> Proof:
        """Follow a proof to its outcome in the same way."""
        async with self._following(f"proof {run_id}") as heard_of_it:
            while True:
                record = await self._next_despite_outages()
                if isinstance(record, Proof) and record.id == run_id:
                    return record
                if getattr(record, "run_id", None) == run_id:
                    heard_of_it()
                    if isinstance(record, Progress):
                        on_progress(record)

    async def campaign(
        self,
        campaign_id: str,
        on_progress: Callable[[CampaignProgress], None],
        on_result: Callable[[Result], None],
    ) -> CampaignProgress:
        """Follow a campaign until it no longer runs and its results are out, each given once."""
        given: set[str] = set()
        async with self._following("the campaign") as heard_of_it:
            while True:
                record = await self._next_despite_outages()
                if isinstance(record, Result) and record.command_id == campaign_id:
                    if record.id not in given:
                        on_result(record)
                    given.add(record.id)
                elif isinstance(record, Status) and record.campaign:
                    if record.campaign.id != campaign_id:
                        continue
                    heard_of_it()
                    on_progress(record.campaign)
                    is_busy = record.run_id or record.state == "verifying"
                    if not (
                        record.campaign.state == "running" or is_busy or record.undelivered_results
                    ):
                        return record.campaign

    @contextlib.asynccontextmanager
    async def _following(self, what: str) -> AsyncIterator[Callable[[], None]]:
        """However long it lasts: only silence ends the wait. Yields what to call on any news."""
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
                return record, message.retained

    async def _next_despite_outages(self) -> Record:
        while True:
            try:
                return (await self._next())[0]
            except mqtt.BrokerError:
                await asyncio.sleep(_RETRY_S)
                with contextlib.suppress(mqtt.BrokerError):
                    await self._connect()

    @contextlib.asynccontextmanager
    async def _patiently(self) -> AsyncIterator[None]:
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
