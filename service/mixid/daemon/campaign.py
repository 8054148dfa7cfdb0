"""Steps the campaign's state machine, starts its runs and stores its ledger."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Sequence

from mixid.campaign.machine import REFINING, Campaign, Due, Missed, Situation, with_set_point
from mixid.campaign.records import Ledger, Proving
from mixid.campaign.route import Point, name, plan
from mixid.daemon.admission import Admission
from mixid.daemon.analysis import new_origin
from mixid.daemon.control import RunControl
from mixid.daemon.launch import RunLauncher, Veto
from mixid.daemon.prover import Prover
from mixid.daemon.runtime import now, until
from mixid.daemon.storage import PATIENCE_S, Storage
from mixid.daemon.table_fit import points_of_latest_campaign, results_at
from mixid.pipeline.evaluate import aborted
from mixid.procedure.proof.terms import Terms
from mixid.remote.messages import Outcome
from mixid.results.proof import Proof
from mixid.results.result import Origin, Result, SetPoint
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.store import StoreError

STEP_S = 0.05
PAUSED = "The campaign was paused by a command. Send resume to go on."
HALTED = "The run was stopped, as its campaign was paused or aborted."
ONLY_TABLES = (
    "A campaign proves the ECU's own tables, and so needs [xcp] and [calibration]. On CAN, prove"
    " one point at a time."
)

log = logging.getLogger(__name__)


class CampaignRunner:
    """Runs one campaign at a time.

    The stored ledger names a run before it starts, and counts it only after its outcomes are
    stored. So whenever the daemon is killed, no finished point is repeated and none is skipped.
    """

    def __init__(
        self,
        settings: Settings,
        control: RunControl,
        storage: Storage,
        admission: Admission,
        launcher: RunLauncher,
        prover: Prover,
        can_ask: Callable[[], bool],
    ) -> None:
        self._settings = settings
        self._control = control
        self._storage = storage
        self._admission = admission
        self._launcher = launcher
        self._prover = prover
        self._can_ask = can_ask
        self._saved: Ledger | None = None
        self._point: Point | None = None
        """The set point of the run in progress, if that run is the campaign's."""
        self._results: Sequence[Outcome] | None = None
        self.campaign: Campaign | None = None
        """The latest campaign, even if it has ended."""

    def restore(self) -> None:
        """Take up the stored campaign. Call it before any command is answered."""
        if last := self._storage.last_campaign:
            self._saved = last.ledger
            self.campaign = Campaign.restored(self._settings, *last, now())

    async def start(
        self,
        campaign_id: str,
        points: Iterable[Point] | None,
        veto: Veto,
        proving: Proving | None = None,
        comment: str | None = None,
    ) -> None:
        """Plan, store and begin a campaign. Raises InputError or UsedId."""
        if proving:
            points = await self._points_to_prove(points)
        route = plan(points or (), self._settings, self._admission.situation(now()).point)
        if obstacle := self._admission.new_campaign_obstacle(now()):
            raise InputError(obstacle)
        unrefined = self.campaign.ledger.unrefined if self.campaign else ()
        campaign = Campaign.new(
            self._settings, campaign_id, route, now(), unrefined, proving, comment
        )
        # First stored as aborted: if this write times out but lands later, a restart must not
        # resume a campaign that was refused.
        provisional = campaign.ledger.but(state="aborted")
        try:
            await self._storage.open_campaign(provisional)
        except StoreError as error:
            raise InputError(f"The campaign could not be stored: {error}.") from None
        if reason := veto():
            raise InputError(reason)
        self.campaign = campaign
        await self.until_saved()

    def pause(self) -> None:
        """Pause the campaign and abort its run. Raises InputError."""
        if self.campaign and self.campaign.is_refining:
            raise InputError(f"There is nothing to pause. {REFINING}")
        if not (self.campaign and self.campaign.is_running):
            raise InputError("No campaign is running, so there is nothing to pause.")
        self.campaign.pause(PAUSED)
        self._control.abort(now(), HALTED)

    def resume(self) -> None:
        """Let a paused campaign go on. Raises InputError."""
        if not (self.campaign and self.campaign.ledger.state == "paused"):
            raise InputError("No campaign is paused, so there is nothing to resume.")
        if obstacle := self._admission.resume_obstacle(now()):
            raise InputError(obstacle)
        self._require_points_allowed(self.campaign)
        self.campaign.resume()

    def abort(self) -> bool:
        """End the campaign; False if none was open. The caller aborts the run."""
        campaign = self.campaign
        # While it is refined, a run in progress is somebody else's, and the abort means that.
        if not campaign or not (
            campaign.is_open or (campaign.is_refining and not self._control.origin)
        ):
            return False
        campaign.abort()
        return True

    async def until_saved(self) -> None:
        """Wait up to PATIENCE_S for the ledger to be stored, so that it survives a kill."""
        await until(lambda: not self.campaign or self.campaign.ledger is self._saved, PATIENCE_S)

    def note_results(self, results: list[Result]) -> list[Result]:
        """Take note of a run's results. Returns them with their set point, if they have one."""
        if self._point:
            results = self._results = with_set_point(results, self._point)
            self._point = None
        return results

    def note_proof(self, proof: Proof) -> None:
        if self._point:
            self._results, self._point = [proof], None

    async def keep_saving(self) -> None:
        """Store each new ledger. A task of its own, so a stuck disk never stops the stepping."""
        while True:
            if self.campaign and (ledger := self.campaign.ledger) is not self._saved:
                if not self._saved or self._saved.state != ledger.state:
                    log.info("campaign %.80r %s. %s", ledger.id, ledger.state, ledger.reason or "")
                await self._storage.save_campaign(ledger)
                self._saved = ledger
            await asyncio.sleep(STEP_S)

    async def keep_stepping(self) -> None:
        """Step the campaign every STEP_S, until cancelled."""
        if self.campaign and self.campaign.is_running:
            try:
                self._require_points_allowed(self.campaign)
            except InputError as error:
                self.campaign.pause(str(error))
        while True:
            await asyncio.sleep(STEP_S)
            # A daemon that stops leaves the campaign as it is, for its next start.
            if not self.campaign or self._admission.is_stopping:
                continue
            campaign = self.campaign
            if self._results and not self._storage.is_storing:
                campaign.concluded(self._results)
                self._results = None
            if campaign.is_running:
                await self._step(campaign)
            else:
                campaign.step(now(), Situation(None))

    async def _step(self, campaign: Campaign) -> None:
        situation = self._admission.situation(now())._replace(can_ask=self._can_ask())
        match campaign.step(now(), situation):
            case Due(point):
                await self._run(campaign, point)
            case Missed(point, reason):
                log.warning("%s", reason)
                self._publish_miss(campaign, point, reason)
        if self._point and not campaign.is_running:
            self._control.abort(now(), campaign.ledger.reason or HALTED)

    def _publish_miss(self, campaign: Campaign, point: Point, reason: str) -> Sequence[Outcome]:
        """Give an attempt that could not start an aborted outcome."""
        origin = new_origin(self._settings, campaign.ledger.id, campaign.ledger.comment)
        outcomes: Sequence[Outcome]
        if campaign.ledger.proving:
            outcomes = [self._launcher.aborted_proof(origin, reason, "old", False, _asked(point))]
        else:
            at = self._control.procedure.operating_point
            outcomes = with_set_point(aborted(self._settings, origin, reason, *at), point)
        self._storage.conclude(origin.run_id, outcomes)
        return outcomes

    async def _points_to_prove(self, wanted: Iterable[Point] | None) -> list[Point]:
        """Raises InputError unless each has its results, and those stay as they are."""
        settings = self._settings
        if not self._prover.is_of_tables:
            raise InputError(ONLY_TABLES)
        obstacle = self._admission.new_campaign_obstacle(now())
        if obstacle := obstacle or self._control.capabilities.why_no_proof:
            raise InputError(obstacle)
        if self.campaign and self.campaign.ledger.unrefined:
            raise InputError("The last campaign's points are being estimated again. Wait for that.")
        results = await self._prover.standing_results()
        if wanted is None and not (wanted := points_of_latest_campaign(results, settings)):
            raise InputError("No campaign has converged results. Run one first, or give points.")
        points = plan(wanted, settings)
        for point in points:
            if len(results_at(results, settings, point)) < settings.engine.banks:
                raise InputError(f"No run has converged at {name(point)}. Identify there first.")
            await asyncio.sleep(0)  # the control loop goes on
        return points

    async def _prove(self, campaign: Campaign, origin: Origin, point: Point, veto: Veto) -> None:
        proving = campaign.ledger.proving
        assert proving
        results = results_at(await self._prover.standing_results(), self._settings, point)
        terms = Terms(set_point=_asked(point), earlier=campaign.verdicts)
        keep = campaign.may_keep_now
        await self._prover.start(origin, results, keep, veto, terms, proving.calibration_id)

    async def _run(self, campaign: Campaign, point: Point) -> None:
        origin = new_origin(self._settings, campaign.ledger.id, campaign.ledger.comment)
        campaign.began(origin.run_id)
        ledger = campaign.ledger
        await self.until_saved()

        def veto() -> str | None:
            # A pause or an abort during the wait for the disk has replaced the ledger.
            return None if campaign.ledger is ledger else HALTED

        try:
            if self._saved is not ledger and campaign.ledger is ledger:
                raise StoreError
            if ledger.proving:
                await self._prove(campaign, origin, point, veto)
            else:
                await self._launcher.identify_in_campaign(origin, point, veto)
        except (InputError, StoreError) as error:
            is_disk = isinstance(error, StoreError) or isinstance(error.__cause__, StoreError)
            # A proof may be refused for good, as for want of time, so that costs an attempt.
            is_miss = ledger.proving and not (is_disk or veto())
            campaign.concluded(self._publish_miss(campaign, point, str(error)) if is_miss else [])
            if is_disk:
                campaign.pause("The disk is full or too slow. See to it. Then send resume.")
        else:
            self._point = point
            log.info("run %s is at %s", origin.run_id, name(point))

    def _require_points_allowed(self, campaign: Campaign) -> None:
        """Check the pending points again, as a restart may have changed the settings."""
        stops = [stop.point for stop in campaign.ledger.stops if stop.state == "pending"]
        try:
            plan(stops, self._settings)
        except InputError as error:
            raise InputError(f"The settings have changed; abort the campaign. {error}") from None


def _asked(point: Point) -> SetPoint:
    return SetPoint(speed_rpm=point[0], load_pct=point[1])
