"""What the page may ask of the daemon. Stopping is free, and starting is allowed and confirmed."""

import asyncio
import secrets
import time
from typing import Any, NamedTuple

from pydantic import ValidationError

from mixid.remote.aborting import abort
from mixid.remote.client import Client
from mixid.remote.messages import Action, Request
from mixid.settings import Settings
from mixid.web.watch import Watch
from mixid_drivers.errors import InputError

CONFIRM_WITHIN_S = 120.0
"""A confirmation that was left open must not move an engine later."""
_MOST_PROPOSALS = 32
NOT_ALLOWED = "This page only watches and stops. To start from it, set web.allow_start = true."
_LAPSED = "This confirmation has lapsed or was used, so nothing was started. Ask again."


class Answer(NamedTuple):
    """What has come of a command."""

    text: str
    is_grave: bool = False


class Commands:
    """Each opens a connection of its own, so that none waits for another."""

    def __init__(self, settings: Settings, config: str | None, watch: Watch) -> None:
        self._settings, self._config, self._watch = settings, config, watch
        self._proposals: dict[str, tuple[Request, float]] = {}
        self._unanswered: list[asyncio.Event] = []

    async def abort(self) -> Answer:
        """As `mixid abort`. It may overtake a start that is on its way, and is then repeated."""
        self._proposals.clear()
        starts, answer = list(self._unanswered), await self._abort()
        for answered in starts:
            await answered.wait()
        return await self._abort() if starts else answer

    async def pause(self) -> Answer:
        """Unlike an abort, it needs the broker."""
        try:
            async with Client(self._settings) as daemon:
                reply = await daemon.ask("pause", _new_id())
        except InputError as error:
            return Answer(f"NOT PAUSED: {error}. Abort may still reach the daemon.", True)
        return Answer("The campaign is paused." if reply.accepted else str(reply.reason))

    def propose(self, action: Action, **keys: Any) -> Request:
        """A command that `confirm` will send. Raises InputError."""
        if not self._settings.web.allow_start:
            raise InputError(NOT_ALLOWED)
        try:
            request = Request(id=_new_id(), action=action, **keys)
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}.") from None
        self._proposals = dict(list(self._proposals.items())[-_MOST_PROPOSALS:])
        self._proposals[request.id] = request, time.monotonic()
        return request

    async def confirm(self, command_id: str) -> Request:
        """Send a proposed command, once. Raises InputError unless the daemon accepts it."""
        if command_id not in self._proposals:
            raise InputError(_LAPSED)
        self._unanswered.append(answered := asyncio.Event())
        try:
            async with Client(self._settings) as daemon:
                request, proposed_s = self._proposals.pop(command_id, (None, 0.0))
                if not request or time.monotonic() - proposed_s > CONFIRM_WITHIN_S:
                    raise InputError(_LAPSED)
                keys = request.model_dump(exclude={"id", "action"}, exclude_none=True)
                reply = await daemon.ask(request.action, request.id, **keys)
        finally:
            answered.set()
            self._unanswered.remove(answered)
        if not reply.accepted:
            raise InputError(f"The daemon refuses: {reply.reason}")
        return request

    async def _abort(self) -> Answer:
        try:
            reply, status = await abort(self._config, self._settings, until_verified=False)
        except InputError as error:
            return Answer(f"NOT ABORTED: {error}. If a run is on, stop the engine.", True)
        if status.ecu_unattended or status.state == "fault":
            return Answer("The ECU has NOT confirmed its release. Stop the engine.", True)
        self._watch.note_release()
        if not reply.accepted:
            return Answer(str(reply.reason), is_grave=status.listen_only and bool(status.run_id))
        return Answer("Aborted. The ECU is released." if reply.run_id else "Aborted.")


def _new_id() -> str:
    """A campaign is known by it, so it tells the local time."""
    return f"web-{time.strftime('%Y%m%d-%H%M')}-{secrets.token_hex(4)}"
