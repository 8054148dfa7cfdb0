"""The order of commands: an abort or a pause acts as it arrives, and the others wait their turn."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mixid.daemon.campaign import CampaignRunner
from mixid.daemon.commands import CommandHandler
from mixid.remote.messages import Action, Reply, Request, parse_request, refuse

MAX_WAITING = 256
TURN_S = 0.001
"""The rest after each command, which leaves the event loop to the control cycle and to reading."""
WITHDRAWN_BY: dict[Action, tuple[Action, ...]] = {
    "abort": ("identify", "prove", "campaign", "resume"),
    "pause": ("campaign", "resume"),
}
"""The commands that stop the engine's moves, and the earlier ones that each keeps from starting."""
BUSY = f"{MAX_WAITING} commands are waiting. Send fewer, and wait for each one's reply."

log = logging.getLogger(__name__)


@dataclass
class _Start:
    """A command that starts something. It is kept as its payload, which is smaller."""

    id: str
    action: Action
    payload: bytes
    veto: str | None = None


class Inbox:
    """Takes each command without waiting, so nothing can hold up an abort."""

    def __init__(
        self,
        handler: CommandHandler,
        campaigns: CampaignRunner,
        publish: Callable[[Reply, bool], None],
    ) -> None:
        """`publish` takes a reply, and whether that is to an abort or a pause."""
        self._handler = handler
        self._campaigns = campaigns
        self._publish = publish
        self._starts: deque[_Start] = deque()
        """The first may be under way, waiting for the disk."""
        self._has_starts = asyncio.Event()
        self._unsaved: list[Callable[[], None]] = []
        self._has_unsaved = asyncio.Event()

    def take(self, payload: bytes, only_to_stop: bool = False) -> bool:
        """Take a command from the broker. False if `only_to_stop` has ruled it out."""
        request = parse_request(payload)
        if isinstance(request, Request) and request.action in WITHDRAWN_BY:
            self.stop(request, lambda reply: self._publish(reply, True))
        elif only_to_stop:
            return False
        elif isinstance(request, Reply):
            self._answer(request)
        elif len(self._starts) >= MAX_WAITING:
            self._answer(refuse(request.id, BUSY))
        else:
            self._starts.append(_Start(request.id, request.action, payload))
            self._has_starts.set()
        return True

    def stop(self, request: Request, answer: Callable[[Reply], None]) -> None:
        """Carry out an abort or a pause now. If that changes a campaign, `answer` comes later."""
        campaign = self._campaigns.campaign
        ledger = campaign and campaign.ledger
        reply = self._handler.stop(request)
        if self._withdraw_for(request.action) and not reply.accepted:
            reply = Reply(id=request.id, accepted=True)
        _log(reply)
        if campaign and campaign.ledger is not ledger:
            self._unsaved.append(partial(answer, reply))
            self._has_unsaved.set()
        else:
            answer(reply)

    async def keep_starting(self) -> None:
        """Carry out the other commands, one at a time."""
        while await self._has_starts.wait():
            self._answer(await self._carry_out(self._starts[0]))
            self._starts.popleft()
            if not self._starts:
                self._has_starts.clear()
            await asyncio.sleep(TURN_S)

    async def keep_confirming(self) -> None:
        """Answer what has stopped a campaign once that is stored, so that it outlasts a kill."""
        while await self._has_unsaved.wait():
            self._has_unsaved.clear()
            answers, self._unsaved = self._unsaved, []
            await self._campaigns.until_saved()
            for answer in answers:
                answer()

    async def _carry_out(self, start: _Start) -> Reply:
        if start.veto:
            return refuse(start.id, start.veto)
        request = parse_request(start.payload)
        assert isinstance(request, Request)
        return await self._handler.start(request, lambda: start.veto)

    def _withdraw_for(self, action: Action) -> bool:
        """Keep the commands that came earlier from starting. False if there are none."""
        earlier = [it for it in self._starts if not it.veto and it.action in WITHDRAWN_BY[action]]
        for start in earlier:
            start.veto = f"A later {action} has withdrawn this command. Repeat it with a new id."
        return bool(earlier)

    def _answer(self, reply: Reply) -> None:
        _log(reply)
        self._publish(reply, False)


def _log(reply: Reply) -> None:
    verdict = "accepted" if reply.accepted else f"refused: {reply.reason}"
    run = f" for run {reply.run_id}" if reply.accepted and reply.run_id else ""
    log.info("command %.80r %s%s", reply.id, verdict, run)
