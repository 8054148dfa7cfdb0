"""Answers whether a run or a campaign may start. No I/O, and time is an argument.

The reasons against a start are tried in this order, and the user gets the first:

1. Another campaign is open (not asked for a campaign's own runs).
2. The daemon is not ready: `_daemon_obstacle`.
3. For a run, the procedure's start conditions. For a campaign, only that the engine is sound.
4. For a proof, that the link can carry one.
"""

from collections.abc import Callable

from mixid.campaign.machine import Campaign, Situation
from mixid.daemon.control import VERIFYING, RunControl
from mixid.daemon.health import Health
from mixid.procedure.machine import Phase
from mixid.settings import Settings

ANONYMOUS = "anonymous broker"
"""The subject of `anonymous_problem` in the daemon's Health."""


class Admission:
    """Each `…_obstacle` method gives a sentence for the user, or None if nothing is in the way."""

    def __init__(
        self,
        settings: Settings,
        control: RunControl,
        health: Health,
        is_storing: Callable[[], bool],
        latest_campaign: Callable[[], Campaign | None],
    ) -> None:
        self._listen_only = settings.can.listen_only
        self._control = control
        self._health = health
        self._is_storing = is_storing
        self._latest_campaign = latest_campaign
        self.is_stopping = False
        """Set when the daemon is told to stop. Nothing starts after that."""

    def command_obstacle(self, now_s: float) -> str | None:
        """Why an `identify` or `prove` command would be refused on arrival."""
        return self._open_campaign() or self.run_obstacle(now_s)

    def run_obstacle(self, now_s: float, is_proof: bool = False) -> str | None:
        """Why no run can start now, whoever asks for it."""
        return (
            self._daemon_obstacle()
            or self._control.procedure.obstacle(now_s)
            or (self._control.capabilities.why_no_proof if is_proof else None)
        )

    def new_campaign_obstacle(self, now_s: float) -> str | None:
        """Why a `campaign` command would be refused."""
        return self._open_campaign() or self.resume_obstacle(now_s)

    def resume_obstacle(self, now_s: float) -> str | None:
        """Why a campaign cannot go on. The engine need not be steady: it is about to be moved."""
        situation = self.situation(now_s)
        if reason := self._daemon_obstacle() or situation.trouble:
            return reason
        if situation.point is None:
            return "A campaign needs the load signal. Map load in [mapping] or [xcp.inputs]."
        return None

    def situation(self, now_s: float) -> Situation:
        """The same answers in the form that a running campaign takes at each step."""
        procedure = self._control.procedure
        speed_rpm, load_pct = procedure.operating_point
        return Situation(
            point=None if speed_rpm is None or load_pct is None else (speed_rpm, load_pct),
            trouble=self._anonymous() or self._control.interruption or procedure.trouble(now_s),
            is_latched=procedure.phase is Phase.FAULT,
            obstacle=self.run_obstacle(now_s) or procedure.unsteadiness(now_s),
        )

    def _anonymous(self) -> str | None:
        problem = self._health.of(ANONYMOUS)
        return problem and f"Anybody could move the engine: {problem}."

    def _open_campaign(self) -> str | None:
        campaign = self._latest_campaign()
        if campaign and (campaign.is_open or campaign.ledger.run_id):
            state = "paused. Resume" if campaign.ledger.state == "paused" else "on. Wait for"
            return f"A campaign is {state} it, or abort it."
        return None

    def _daemon_obstacle(self) -> str | None:
        """What prevents any start, whatever the engine does."""
        control = self._control
        if self.is_stopping:
            return "The daemon is stopping. Start it again."
        if anonymous := self._anonymous():
            return anonymous
        if twin := self._health.of("bench name"):
            return f"It is unclear which engine is meant: {twin}."
        if self._is_storing():
            problem = self._health.of("store") or "wait for it"
            return f"The last result is not stored yet: {problem}."
        if control.state == VERIFYING:
            return "The last run is still being verified. Wait for its result."
        if not self._listen_only:  # If it is set, the procedure's refusal says so.
            if not control.capabilities.can_command:
                return "No command frame is mapped. Map one in [mapping], or set can.listen_only."
            if control.interruption:
                return control.interruption
        if control.origin:
            return "A run is in progress. Wait for its end, or abort it."
        return None
