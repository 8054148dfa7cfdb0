"""Commands and their answers.

An answer does not name its command, so a late or repeated one could pass for the next command's.
Therefore commands go in exchanges, each closed by SYNCH, whose answer is like no other. Answers
count only if those between two SYNCHs match the commands in number, apart from plain repeats.
Only a write on a link that has shown no such answers goes without SYNCH, as a slow slave has no
time for it.
"""

import asyncio
import contextlib
import math
import struct
from collections import deque
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

from mixid_drivers.xcp.errors import NoAnswerError, RefusedError, XcpError
from mixid_drivers.xcp.protocol import ERROR, NO_SUCH_THING, POSITIVE, Command, ErrorCode, explain
from mixid_drivers.xcp.transport import Transport

ATTEMPTS = 4
PATIENCE_S = 2.0
"""How long a slave may stay busy, or keep a command pending. At least two time-outs, though."""
MAX_STRAYS = 3
"""Each costs a write a command, which may be lost in its turn."""

_ROUND_TRIPS, _LONG_ROUND_TRIPS = 12, 3
"""Of the last so many round trips the third longest counts, so a late answer slows no retry."""
_QUICK_TRIES = (1, 1, 2, 4, 8)
_MIN_QUICK_WAIT_S = 0.02
_QUICK_WAIT_PER_ROUND_TRIP = 8
"""The first tries wait only a few round trips, so that a lost packet hardly delays a command."""
_BUSY_PAUSE_S, _BUSY_SYNCH_PAUSE_S = 0.005, 0.05
_REPEAT_S = 0.005
"""A packet that the network or the bus repeats follows its original within this time."""
LIFETIME_S = 1.0
"""How long a packet that seemed lost may still be on its way."""
_SYNCHED = bytes([ERROR, ErrorCode.CMD_SYNCH])
_BUSY = bytes([ERROR, ErrorCode.CMD_BUSY])


class Request(NamedTuple):
    """A command's packet, and the least length of its positive answer."""

    packet: bytes
    answer_size: int = 1


class UnsureError(NoAnswerError):
    """The slave is alive, but may or may not have carried out the commands."""


class Channel:
    """One slave's commands, for one task at a time."""

    def __init__(self, transport: Transport, timeout_s: float) -> None:
        self.byte_order = "<"
        self.max_cto = self.max_dto = 8
        self.name = f"the ECU at {transport.address}"
        self.timeout_s = timeout_s
        self._patience_s = max(PATIENCE_S, 2 * timeout_s)
        self.failure: XcpError | None = XcpError(f"{self.name} is not connected")
        self._overdue_until_s: deque[float] = deque(maxlen=MAX_STRAYS)
        """For each command that went unanswered, until when its answer may yet come."""
        self.unanswered_since_s = math.inf
        """When the first command went out that no answer but BUSY has followed."""
        self._has_seen_repeats = False
        self._repeatable_until_s: float | None = None
        """Set while no SYNCH has followed the last answer."""
        self._transport = transport
        self._inbox: deque[bytes] = deque(maxlen=1024)
        self._changed = asyncio.Event()
        self._pending_s = float("-inf")
        self._in_step = False
        self._heard = 0
        self._round_trips_s = deque([timeout_s] * _LONG_ROUND_TRIPS, maxlen=_ROUND_TRIPS)
        self._last_probe_share = 0.6
        """Of a time-out. It shrinks once the slave is known to meet commands with silence."""
        self._offered: dict[int, bool] = {}

    @property
    def strays(self) -> int:
        """How many repeated or late answers must be reckoned with in a row."""
        overdue = sum(now_s() < until_s for until_s in self._overdue_until_s)
        return min(self._has_seen_repeats + overdue, MAX_STRAYS)

    def request(self, command: Command, layout: str = "", *fields: int, answer: int = 1) -> Request:
        """A command whose `fields` are packed by struct's `layout` in the slave's byte order."""
        try:
            return Request(struct.pack(f"{self.byte_order}B{layout}", command, *fields), answer)
        except struct.error:
            raise XcpError(f"{command.name} cannot hold {fields}; check the A2L") from None

    def unpack(self, layout: str, answer: bytes) -> tuple[int, ...]:
        """The fields after an answer's first byte."""
        return struct.unpack_from(self.byte_order + layout, answer, 1)

    def note_answer(self, packet: bytes) -> None:
        if not packet.startswith(_BUSY):
            self.unanswered_since_s = math.inf
        self._inbox.append(packet)
        self._changed.set()

    def note_pending(self, arrived_s: float) -> None:
        self._pending_s = arrived_s

    def fail(self, error: XcpError) -> None:
        """Make the waiting command and all later ones raise `error`."""
        self.failure = error
        self._changed.set()

    def offers(self, command: Command) -> bool | None:
        """Whether the slave has an optional command. None until `probe` has found out."""
        return self._offered.get(command)

    async def ask(self, *requests: Request, attempts: int = ATTEMPTS) -> list[bytes]:
        """The positive answers to a series of commands, which is only ever repeated whole."""
        for wait_s in self._waits_s(attempts)[:-1]:
            with contextlib.suppress(UnsureError):
                return await self._ask_while_busy(requests, wait_s)
        return await self._ask_while_busy(requests, self.timeout_s)

    async def told(self, *requests: Request) -> bool:
        """Try commands that are only acknowledged, with no SYNCH. If False, `ask` them."""
        if self._repeatable_until_s is not None:  # a repeat must not pass for the next answer
            await asyncio.sleep(self._repeatable_until_s - now_s())
        if self.strays or not self._in_step or self._inbox:
            return False
        self._in_step = False
        for request in requests:
            seen: list[bytes] = []
            self._send(request.packet)
            if not await self._collect(seen, self._waits_s(ATTEMPTS)[0], 1) or seen[0][0] == ERROR:
                return False
        self._in_step, self._repeatable_until_s = True, now_s() + _REPEAT_S
        return True

    async def probe(self, request: Request, *, dispensable: bool = False) -> bytes | None:
        """The answer to an optional command, or None if the slave lacks it.

        Some slaves meet an unknown command with silence. Most waits for it are short, since a
        slow answer still shows before SYNCH's. A `dispensable` command gets one short wait.
        """
        command = request.packet[0]
        if self._offered.get(command) is False:
            return None
        try:
            if command not in self._offered:
                self._in_step &= self._repeatable_until_s is None  # a repeat would pass for a yes
                await self._get_in_step()
                heard, overdue_until_s = self._heard, self._overdue_until_s.copy()
                for share in (0.2,) if dispensable else (0.2, 0.2, self._last_probe_share):
                    with contextlib.suppress(UnsureError):
                        [answer] = await self._ask_while_busy([request], share * self.timeout_s)
                        self._offered[command] = True
                        return answer
                if self._heard == heard:
                    self._offered[command], self._overdue_until_s = False, overdue_until_s
                    if not dispensable:
                        self._last_probe_share = 0.2
                    return None
            [answer] = await self.ask(request)
        except RefusedError as error:
            self._offered[command] = error.code != ErrorCode.CMD_UNKNOWN
            if self._offered[command]:
                raise
            return None
        self._offered[command] = True
        return answer

    async def inquire(self, request: Request) -> bytes | None:
        """Like `probe`, but also None if the slave lacks the thing that is asked about."""
        try:
            return await self.probe(request)
        except RefusedError as error:
            if error.code in NO_SUCH_THING:
                return None
            raise

    async def ask_bare(
        self, request: Request, wait_s: float, fits: Callable[[bytes], bool] = lambda _: True
    ) -> bytes:
        """One command with no SYNCH around it, for where the slave would not take one.

        Positive answers that are too short, or that `fits` rejects, are passed over.
        """
        self._in_step = False
        self._inbox.clear()
        self._send(request.packet)
        until_s = now_s() + wait_s
        while (answer := await self._next(until_s)) is not None:
            if answer[0] == ERROR and not answer.startswith(_SYNCHED):
                raise self._refusal(request, answer)
            if answer[0] == POSITIVE and len(answer) >= request.answer_size and fits(answer):
                return answer
        raise self._unsure(request)

    def _waits_s(self, attempts: int) -> list[float]:
        """The wait of each try. What may be tried again gets some quick tries on top."""
        round_trip_s = sorted(self._round_trips_s)[-_LONG_ROUND_TRIPS]
        quick_s = max(_MIN_QUICK_WAIT_S, _QUICK_WAIT_PER_ROUND_TRIP * round_trip_s)
        waits_s = [quick_s * growth for growth in _QUICK_TRIES if attempts > 1]
        return [it for it in waits_s if it < self.timeout_s] + [self.timeout_s] * attempts

    async def _ask_while_busy(self, requests: Sequence[Request], wait_s: float) -> list[bytes]:
        until_s = now_s() + self._patience_s
        while True:
            try:
                return await self._exchange(requests, wait_s)
            except RefusedError as error:
                if error.code != ErrorCode.CMD_BUSY or now_s() >= until_s:
                    raise
            await asyncio.sleep(_BUSY_PAUSE_S)

    async def _exchange(self, requests: Sequence[Request], wait_s: float) -> list[bytes]:
        await self._get_in_step()
        self._in_step = False
        seen: list[bytes] = []
        sent, timed_out = 0, False
        for request in requests:
            self._send(request.packet)
            sent += 1
            timed_out = not await self._collect(seen, wait_s, request.answer_size)
            if timed_out or seen[-1][0] == ERROR:
                break
            if sent == 2 and request.answer_size > 1 and seen[0] == seen[-1]:
                # Data that looks like a padded acknowledgement may be a repeat of it, and a
                # SYNCH sent now might abort the true answer.
                await self._collect(seen, wait_s / 10, request.answer_size)
        late = await self._synchronise()
        # A BUSY that comes now may be for SYNCH or for the last command.
        is_ambiguous = any(it.startswith(_BUSY) and it not in seen for it in late)
        seen += late
        self._has_seen_repeats |= len(seen) > sent
        self._heard += sum(not it.startswith(_BUSY) for it in seen)
        answers = None if timed_out or is_ambiguous else _without_repeats(seen, sent)
        if answers is None:
            raise self._unsure(requests[sent - 1])
        for index, (request, answer) in enumerate(zip(requests, answers, strict=False)):
            if answer[0] == ERROR and index == sent - 1:
                raise self._refusal(request, answer)
            if answer[0] == ERROR or len(answer) < request.answer_size:
                raise self._unsure(request)
        return answers

    async def _collect(self, seen: list[bytes], wait_s: float, size: int) -> bool:
        """Add answers to `seen` up to one that could be the command's. False on a time-out."""
        sent_s = now_s()
        while (answer := await self._next(sent_s + wait_s)) is not None:
            if not answer.startswith(_SYNCHED):
                seen.append(answer)
                if answer[0] == ERROR or len(answer) >= size:
                    self._round_trips_s.append(now_s() - sent_s)
                    return True
        self._overdue_until_s.append(now_s() + LIFETIME_S)
        return False

    async def _get_in_step(self) -> None:
        has_strays = any(not it.startswith(_SYNCHED) for it in self._inbox)
        self._has_seen_repeats |= has_strays and self._in_step
        self._inbox.clear()
        if has_strays or not self._in_step:
            await self._synchronise()

    async def _synchronise(self) -> list[bytes]:
        """Send SYNCH until it is answered, and return the other answers that came first."""
        self._in_step = False
        others = [it for it in self._inbox if not it.startswith(_SYNCHED)]
        self._inbox.clear()
        unanswered, busy_until_s = 0, now_s() + self._patience_s
        waits_s = self._waits_s(ATTEMPTS)
        while unanswered < len(waits_s):
            self._send(bytes([Command.SYNCH]))
            synched, until_s = False, now_s() + waits_s[unanswered]
            unanswered += 1
            # The answers to earlier tries are awaited too, or one could end the next exchange.
            while unanswered and (answer := await self._next(until_s)) is not None:
                if answer.startswith(_SYNCHED):
                    synched, unanswered = True, unanswered - 1
                    continue
                others.append(answer)
                if answer.startswith(_BUSY) and not synched:
                    until_s = min(until_s, now_s() + _BUSY_SYNCH_PAUSE_S)
            if synched:
                self._in_step, self._repeatable_until_s = True, None
                return others
            if until_s < busy_until_s and others and others[-1].startswith(_BUSY):
                unanswered -= 1
        if others and others[-1].startswith(_BUSY):
            raise self._refusal(Request(bytes([Command.SYNCH])), others[-1])
        raise NoAnswerError(f"{self.name} has stopped answering; check its power and the cable")

    async def _next(self, until_s: float) -> bytes | None:
        """The next answer, or None at the deadline, which EV_CMD_PENDING puts off for a while."""
        latest_s = until_s + self._patience_s
        while not self._inbox:
            if self.failure:
                raise self.failure
            self._changed.clear()
            try:
                async with asyncio.timeout_at(until_s):
                    await self._changed.wait()
            except TimeoutError:
                extended_s = min(self._pending_s + self.timeout_s, latest_s)
                if extended_s <= until_s and not self._inbox:
                    return None
                until_s = extended_s
        return self._inbox.popleft()

    def _send(self, packet: bytes) -> None:
        if self.failure:
            raise self.failure.with_traceback(None)
        self.unanswered_since_s = min(self.unanswered_since_s, now_s())
        self._transport.send(packet)

    def _unsure(self, request: Request) -> UnsureError:
        command = Command(request.packet[0]).name
        return UnsureError(f"{self.name} gives no clear answer to {command}; check the connection")

    def _refusal(self, request: Request, answer: bytes) -> RefusedError:
        command = Command(request.packet[0]).name
        code = answer[1] if answer[1:] else ErrorCode.GENERIC
        return RefusedError(f"{self.name} refuses {command} with {explain(code)}", code)


def _without_repeats(seen: list[bytes], commands: int) -> list[bytes] | None:
    """One answer for each command, or None if they cannot be told apart."""
    if len(seen) == commands:
        return seen
    distinct = [answer for answer, _ in groupby(seen)]
    if len(distinct) == 1 and commands <= 2 + MAX_STRAYS:
        return distinct * commands
    return distinct if len(distinct) == commands else None


def now_s() -> float:
    """The event loop's time, by which all waits for the ECU are measured."""
    return asyncio.get_running_loop().time()
