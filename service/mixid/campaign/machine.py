"""The campaign, as a state machine with no I/O and no clock."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from mixid.campaign.records import CampaignProgress, Ledger, Proving, SetPointRequest, State, Stop
from mixid.campaign.route import Point, name
from mixid.results.load import current
from mixid.results.proof import Proof, ProofStatus
from mixid.results.result import Result, SetPoint
from mixid.settings import Settings

ATTEMPTS = 2
TROUBLE_S = 3.0
"""Trouble that lasts this long pauses the campaign; lambda may be invalid briefly on a ramp."""
CALM_S = 2.0
"""Trouble is over once it has been away this long; an engine may hover about a limit."""
END_NOTICE_S = 10.0
"""A pause or an end is repeated to the test cell this long. Later the cell may be in other use."""
OVERHEAD_S = 8.0
"""A first guess at what a point takes beside settling and excitation."""
REFINING = "The engine is free. The early points are being estimated again."
SEND_RESUME = "Then send resume."
KEPT = "The ECU keeps the new tables. `mixid apply --undo` takes them back."
NOT_KEPT = "The new tables were not kept, as the last point could not be proved."


class Situation(NamedTuple):
    """What the campaign needs to know of the bench."""

    point: Point | None
    """Where the engine is."""
    trouble: str | None = None
    """Why the engine must not be moved to another point."""
    is_latched: bool = False
    """The trouble is a latched fault."""
    obstacle: str | None = None
    """Why a run could not start now."""
    can_ask: bool = True
    """The broker is connected, so set points reach the cell and an abort can reach us."""


class Due(NamedTuple):
    """The engine is ready for a run. The caller starts one, and calls `began`."""

    point: Point


class Missed(NamedTuple):
    """An attempt has failed before its run could start. The caller publishes an aborted result."""

    point: Point
    reason: str


class Verdict(NamedTuple):
    """Of one result, all that the count of points needs."""

    point: Point
    bank: int
    is_converged: bool


class Campaign:
    """Leads the engine through a route of points.

    The caller stores `ledger` whenever it changes, and calls `step` several times a second.
    """

    def __init__(self, settings: Settings, ledger: Ledger, now_s: float) -> None:
        self.ledger = ledger
        self._settings = settings
        self._rules = settings.campaign
        self._now_s = self._waiting_since_s = self._could_ask_s = now_s
        self._arrived_s = self._trouble_since_s = math.inf
        self._asked_s = self._trouble_seen_s = -math.inf
        self._on_point_s = 0.0
        self._waits_for: str | None = None
        self._is_rejoining = False
        """After a restart: waiting to see the engine at the point last asked for."""
        self._was_interrupted = False
        """A pause or a restart has cut the run short, so its abort costs no attempt."""

    @classmethod
    def new(
        cls,
        settings: Settings,
        campaign_id: str,
        route: Sequence[Point],
        now_s: float,
        unrefined: tuple[str, ...] = (),
        proving: Proving | None = None,
        comment: str | None = None,
    ) -> "Campaign":
        """`unrefined` is that of the last campaign's ledger."""
        stops = tuple(Stop(point=point) for point in route)
        ledger = Ledger(
            id=campaign_id, stops=stops, unrefined=unrefined, proving=proving, comment=comment
        )
        return cls(settings, ledger, now_s)

    @classmethod
    def restored(
        cls,
        settings: Settings,
        ledger: Ledger,
        results: Sequence[Result | Proof],
        age_s: float,
        now_s: float,
    ) -> "Campaign":
        """The campaign after a restart, from a ledger that was stored `age_s` ago.

        `results` are those of the run that the ledger names.
        It asks the cell for nothing until the engine is seen at the point last asked for.
        """
        campaign = cls(settings, ledger, now_s)
        campaign._is_rejoining = campaign._was_interrupted = True
        if ledger.run_id:
            campaign.concluded(results)
        if campaign.is_running and not (
            ledger.asked and 0 <= age_s < settings.campaign.resume_within_s
        ):
            campaign.pause(
                f"The daemon was restarted. Make sure that the cell is ready. {SEND_RESUME}"
            )
        return campaign

    @property
    def is_running(self) -> bool:
        return self.ledger.state == "running"

    @property
    def is_open(self) -> bool:
        """Running or paused."""
        return self.ledger.state in ("running", "paused")

    @property
    def is_refining(self) -> bool:
        """It has been through its route and let the engine go, but its results are not final."""
        return self.ledger.state == "finished" and self.ledger.id in self.ledger.unrefined

    @property
    def due_for_refinement(self) -> str | None:
        """The id of the oldest campaign that has ended and awaits `refined`."""
        ledger = self.ledger
        has_ended = not (self.is_open or ledger.run_id)
        return next((each for each in ledger.unrefined if each != ledger.id or has_ended), None)

    @property
    def verdicts(self) -> list[tuple[Point, ProofStatus]]:
        """Of the points that are proved."""
        return [(stop.point, stop.verdict) for stop in self.ledger.stops if stop.verdict]

    @property
    def may_keep_now(self) -> bool:
        """Only the last proof keeps the tables, as it knows how they did everywhere else."""
        proving, states = self.ledger.proving, [stop.state for stop in self.ledger.stops]
        return bool(proving and proving.keep) and states.count("pending") == 1

    @property
    def request(self) -> SetPointRequest | None:
        """What to tell the test cell now, if anything."""
        ledger = self.ledger
        if self._is_rejoining or self._now_s - self._asked_s > END_NOTICE_S:
            return None
        if self.is_running and not ledger.asked:
            return None
        speed_rpm, load_pct = ledger.asked or (None, None)
        return SetPointRequest(
            campaign_id=ledger.id, state=ledger.state, speed_rpm=speed_rpm, load_pct=load_pct
        )

    @property
    def progress(self) -> CampaignProgress:
        states = [stop.state for stop in self.ledger.stops]
        stop = self._stop if self.is_open else None
        reason = self._waits_for if self.is_running else self.ledger.reason
        return CampaignProgress(
            id=self.ledger.id,
            state="running" if self.is_refining else self.ledger.state,
            reason=REFINING if self.is_refining else reason,
            points=len(states),
            converged=states.count("converged"),
            verdicts=Counter(it for _, it in self.verdicts) if self.ledger.proving else None,
            failed=states.count("failed"),
            speed_rpm=stop.point[0] if stop else None,
            load_pct=stop.point[1] if stop else None,
            attempt=stop.attempts + 1 if stop else None,
            time_left_s=round(self._time_left_s(states.count("pending"))) if stop else None,
        )

    def pause(self, reason: str) -> None:
        """Pause. The caller aborts the run in progress, which costs its point no attempt."""
        if self.is_running:
            self._halt("paused", reason)

    def resume(self) -> None:
        if self.ledger.state == "paused":
            self._change(state="running", reason=None, aborts_in_a_row=0, barren_in_a_row=())
            self._is_rejoining, self._waits_for = False, None
            self._could_ask_s, self._trouble_since_s = self._now_s, math.inf
            self._restart_wait()

    def abort(self) -> None:
        """End the campaign for good. The caller aborts the run in progress. Refining goes on."""
        if self.is_open or self.is_refining:
            self._halt("aborted", None)

    def refined(self, campaign_id: str, verdicts: Sequence[Verdict]) -> None:
        """A campaign's runs have been estimated again. Count its points by the verdicts now."""
        if campaign_id == self.ledger.id:
            self._change(stops=tuple(_recounted(stop, verdicts) for stop in self.ledger.stops))
        self._change(unrefined=tuple(each for each in self.ledger.unrefined if each != campaign_id))

    def step(self, now_s: float, situation: Situation) -> Due | Missed | None:
        """Advance to `now_s`. Returns what the caller must act on, if anything."""
        elapsed_s, self._now_s = now_s - self._now_s, now_s
        if self.is_running:
            self._on_point_s += elapsed_s
            self._pause_on_trouble(situation)
        stop = self._stop
        if not (self.is_running and stop):
            return None
        if self._is_rejoining:
            self._rejoin(situation)
            return None
        event = None if self.ledger.run_id else self._approach(stop, situation)
        if self.ledger.asked:
            self._asked_s = now_s
        return event

    def began(self, run_id: str) -> None:
        """A run is about to start. `concluded` must follow."""
        self._was_interrupted, self._waits_for = False, None
        self._change(run_id=run_id)

    def concluded(self, results: Sequence[Result | Proof]) -> None:
        """Enter the stored outcomes of the run; there are none if it did not start after all."""
        self._change(run_id=None)
        if not results:
            return
        self._restart_wait()
        ledger = self.ledger
        # It takes one run to teach and an earlier one to learn.
        teaches = any(isinstance(it, Result) and it.bench_evidence for it in results)
        if teaches and any(s.gave_data for s in ledger.stops) and ledger.id not in ledger.unrefined:
            self._change(unrefined=(*ledger.unrefined, ledger.id))
        proof = results[0] if isinstance(results[0], Proof) else None
        if ledger.proving and proof and proof.calibration:
            self._change(proving=ledger.proving.but(calibration_id=proof.calibration.id))
        was_aborted = results[0].status == "aborted"
        self._change(aborts_in_a_row=self.ledger.aborts_in_a_row + 1 if was_aborted else 0)
        if not (was_aborted and self._was_interrupted):
            self._count_attempt(results)
        self._finish_or_pause(next((result.reason for result in results if result.reason), None))
        if proof and proof.keep and not was_aborted and self._stop is None:
            self._change(reason=proof.reason or KEPT)

    @property
    def _stop(self) -> Stop | None:
        return next((stop for stop in self.ledger.stops if stop.state == "pending"), None)

    def _change(self, **changes: object) -> None:
        self.ledger = self.ledger.but(**changes)

    def _halt(self, state: State, reason: str | None) -> None:
        self._was_interrupted = True
        self._change(state=state, reason=reason, asked=None)

    def _restart_wait(self) -> None:
        self._waiting_since_s, self._arrived_s = self._now_s, math.inf

    def _pause_on_trouble(self, situation: Situation) -> None:
        now_s = self._now_s
        # After a restart the signals take a while to come.
        in_trouble = situation.trouble and (situation.point or not self._is_rejoining)
        if in_trouble:
            self._trouble_since_s, self._trouble_seen_s = min(self._trouble_since_s, now_s), now_s
        elif now_s - self._trouble_seen_s >= CALM_S:
            self._trouble_since_s = math.inf
        lasts = in_trouble and now_s - self._trouble_since_s >= TROUBLE_S
        if situation.is_latched or lasts:
            self.pause(f"{situation.trouble} {SEND_RESUME}")
        if situation.can_ask:
            self._could_ask_s = now_s
        elif now_s - self._could_ask_s > self._rules.resume_within_s:
            self.pause(f"The MQTT broker was away. Make sure that the cell is ready. {SEND_RESUME}")

    def _rejoin(self, situation: Situation) -> None:
        assert self.ledger.asked
        self._waits_for = self._why_not_ready(self.ledger.asked, situation)
        if self._waits_for is None:
            self._is_rejoining = False
            self._waiting_since_s = self._now_s
        elif self._now_s - self._waiting_since_s > self._rules.arrive_timeout_s:
            self.pause(f"The daemon was restarted. {self._waits_for} {SEND_RESUME}")

    def _approach(self, stop: Stop, situation: Situation) -> Due | Missed | None:
        if not situation.can_ask:
            self._restart_wait()
        elif self.ledger.asked != stop.point:
            if self._trouble_since_s < math.inf:
                self._waits_for = situation.trouble or "The engine has just been in trouble."
                return None
            self._change(asked=stop.point)
            self._restart_wait()
        self._waits_for = self._why_not_ready(stop.point, situation)
        if self._waits_for is None:
            return Due(stop.point)
        if situation.trouble or self._now_s - self._waiting_since_s <= self._rules.arrive_timeout_s:
            return None
        reason = (
            f"No run could start at {name(stop.point)} within {self._rules.arrive_timeout_s:g} s."
            f" {self._waits_for}"
        )
        if self._arrived_s == math.inf:
            reason += " Check that the test cell follows the set_point topic and can get there."
        self._restart_wait()
        self._count_attempt([])
        self._finish_or_pause(reason)
        return Missed(stop.point, reason)

    def _why_not_ready(self, wanted: Point, situation: Situation) -> str | None:
        """Why no run can start at the wanted point just now."""
        rules, point = self._rules, situation.point
        if not situation.can_ask:
            return "The MQTT broker is away."
        if situation.trouble or point is None:
            self._arrived_s = math.inf
            return situation.trouble or "Speed and load are not known yet."
        if (
            abs(point[0] - wanted[0]) > wanted[0] * rules.speed_tolerance_pct / 100
            or abs(point[1] - wanted[1]) > rules.load_tolerance_pct
        ):
            self._arrived_s = math.inf
            return f"The engine is at {name((round(point[0]), round(point[1], 1)))}."
        self._arrived_s = min(self._arrived_s, self._now_s)
        if self._now_s - self._arrived_s < rules.settle_s:
            return "The engine is settling."
        return situation.obstacle

    def _count_attempt(self, outcomes: Sequence[Result | Proof]) -> None:
        before = self._stop
        assert before
        results = [each for each in outcomes if isinstance(each, Result)]
        proofs = (each for each in outcomes if isinstance(each, Proof))
        verdict = next((proof.status for proof in proofs if proof.status != "aborted"), None)
        banks = {*before.converged_banks, *(r.bank for r in results if r.status == "converged")}
        stop = before.but(
            attempts=before.attempts + 1,
            converged_banks=tuple(sorted(banks)),
            gave_data=before.gave_data or bool(verdict) or any(it.parameters for it in results),
            verdict=verdict,
        )
        if verdict or (results and all(result.bank in banks for result in results)):
            stop = stop.but(state="converged")
        elif stop.attempts >= ATTEMPTS:
            stop = stop.but(state="failed")
        self._change(stops=tuple(stop if each is before else each for each in self.ledger.stops))
        if stop.state != "pending":
            without_data = () if stop.gave_data else (*self.ledger.barren_in_a_row, stop.point)
            self._change(
                barren_in_a_row=without_data, spent_s=self.ledger.spent_s + self._on_point_s
            )
            self._on_point_s = 0.0

    def _finish_or_pause(self, last_reason: str | None) -> None:
        ledger, limit = self.ledger, self._rules.pause_after
        if self._stop is None:
            if self.is_open:
                self._halt("finished", NOT_KEPT if ledger.proving and ledger.proving.keep else None)
        elif self.is_running and ledger.aborts_in_a_row >= limit:
            self._pause_and_requeue(
                f"{limit} run(s) in a row were aborted. The last: {last_reason}"
            )
        elif self.is_running and len(ledger.barren_in_a_row) >= limit:
            self._pause_and_requeue(
                f"{limit} point(s) in a row gave no data. The last: {last_reason}"
            )

    def _pause_and_requeue(self, reason: str) -> None:
        """Pause, and move the points that just gave no data to the end of the route, once.

        The cause may lie with the bench and not with those points.
        """
        stops, without_data = self.ledger.stops, self.ledger.barren_in_a_row
        put_off = [stop for stop in stops if stop.point in without_data and not stop.was_put_off]
        anew = [Stop(point=stop.point, was_put_off=True) for stop in put_off]
        self._change(stops=(*(stop for stop in stops if stop not in put_off), *anew))
        self.pause(f"{reason} {SEND_RESUME}")

    def _time_left_s(self, pending: int) -> float:
        procedure, done = self._settings.procedure, len(self.ledger.stops) - pending
        excitation_s = (procedure.min_excitation_s + procedure.max_excitation_s) / 2
        guess_s = self._rules.settle_s + OVERHEAD_S + excitation_s
        per_point_s = self.ledger.spent_s / done if done and self.ledger.spent_s else guess_s
        return pending * per_point_s - min(self._on_point_s, 0.9 * per_point_s)


def verdicts_of(results: Sequence[Result]) -> list[Verdict]:
    """Of the results of a campaign that stand."""
    return [
        Verdict((point.speed_rpm, point.load_pct), result.bank, result.status == "converged")
        for result in current(results)
        if (point := result.set_point) and result.status != "aborted"
    ]


def _recounted(stop: Stop, verdicts: Sequence[Verdict]) -> Stop:
    own = [verdict for verdict in verdicts if verdict.point == stop.point]
    if not own:
        return stop
    banks = {verdict.bank for verdict in own if verdict.is_converged}
    otherwise = "pending" if stop.state == "pending" else "failed"
    state = "converged" if all(verdict.bank in banks for verdict in own) else otherwise
    return stop.but(state=state, converged_banks=tuple(sorted(banks)))


def with_set_point(results: Sequence[Result], point: Point | None) -> list[Result]:
    """The results with their set point, if they have one."""
    set_point = SetPoint(speed_rpm=point[0], load_pct=point[1]) if point else None
    return [result.model_copy(update={"set_point": set_point}) for result in results]
