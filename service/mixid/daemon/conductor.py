"""Joins a campaign to the engine, the disk and the broker."""

import asyncio
import logging
from collections.abc import Callable, Iterable

from mixid.campaign.machine import Campaign, Due, Missed, Situation, labelled
from mixid.campaign.plan import Point, name, plan
from mixid.campaign.records import Ledger
from mixid.daemon.analyst import new_origin
from mixid.daemon.archive import PATIENCE_S, Archive
from mixid.daemon.coordinator import Coordinator
from mixid.daemon.starter import Starter
from mixid.daemon.tasks import now, until
from mixid.pipeline.evaluate import aborted
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.store import StoreError

STEP_S = 0.05
PAUSED = "The campaign was paused by a command. Send resume to go on."
HALTED = "The run was stopped, as its campaign was paused or aborted."

log = logging.getLogger(__name__)


class Conductor:
    """A ledger names a run before that starts, and counts it only after its outcomes are stored.

    So whenever the daemon is killed, no finished point is repeated and none is skipped.
    """

    def __init__(
        self,
        settings: Settings,
        coordinator: Coordinator,
        archive: Archive,
        starter: Starter,
        can_ask: Callable[[], bool],
    ) -> None:
        self._settings = settings
        self._coordinator = coordinator
        self._archive = archive
        self._starter = starter
        self._can_ask = can_ask
        self._saved: Ledger | None = None
        self._point: Point | None = None
        """Of the run in progress, if it is the campaign's."""
        self._results: list[Result] | None = None
        self.campaign: Campaign | None = None
        """The latest."""

    def restore(self) -> None:
        """Take up the stored campaign. Call it before any command is answered."""
        if last := self._archive.last_campaign:
            self._saved = last.ledger
            self.campaign = Campaign.restored(self._settings, *last, now())

    def obstacle(self) -> str | None:
        """Why nothing else may start."""
        if self.campaign and (self.campaign.is_open or self.campaign.ledger.run_id):
            state = "paused. Resume" if self.campaign.ledger.state == "paused" else "on. Wait for"
            return f"A campaign is {state} it, or abort it."
        return None

    async def start(self, campaign_id: str, points: Iterable[Point]) -> None:
        """Raises InputError or UsedId."""
        route = plan(points, self._settings, self._coordinator.situation(now()).point)
        self._require_fit_bench(self.obstacle())
        campaign = Campaign.new(self._settings, campaign_id, route, now())
        # Stored as ended until it is accepted, so that a refused one can never wake up.
        unborn = campaign.ledger.but(state="aborted")
        try:
            await self._archive.admit_campaign(unborn)
        except StoreError as error:
            raise InputError(f"The campaign could not be stored: {error}.") from None
        self.campaign = campaign
        await self.until_saved()

    async def pause(self) -> None:
        """Raises InputError."""
        if not (self.campaign and self.campaign.is_running):
            raise InputError("No campaign is running, so there is nothing to pause.")
        self.campaign.pause(PAUSED)
        self._coordinator.abort(now(), HALTED)
        await self.until_saved()

    def resume(self) -> None:
        """Raises InputError."""
        if not (self.campaign and self.campaign.ledger.state == "paused"):
            raise InputError("No campaign is paused, so there is nothing to resume.")
        self._require_fit_bench(None)
        self._require_allowed(self.campaign)
        self.campaign.resume()

    def abort(self) -> bool:
        """False if no campaign was open. The caller stops the run."""
        if not (self.campaign and self.campaign.is_open):
            return False
        self.campaign.abort()
        return True

    async def until_saved(self) -> None:
        """So that what a reply confirms outlasts a kill, unless the disk is stuck."""
        await until(lambda: not self.campaign or self.campaign.ledger is self._saved, PATIENCE_S)

    def claim(self, results: list[Result]) -> list[Result]:
        """Hear of a run's results. Returns them as they are to be published."""
        if self._point:
            results = self._results = labelled(results, self._point)
            self._point = None
        return results

    async def keep_saving(self) -> None:
        """Apart from `keep_conducting`, which must see trouble even while the disk is stuck."""
        while True:
            if self.campaign and (ledger := self.campaign.ledger) is not self._saved:
                if not self._saved or self._saved.state != ledger.state:
                    log.info("campaign %.80r %s. %s", ledger.id, ledger.state, ledger.reason or "")
                await self._archive.save_campaign(ledger)
                self._saved = ledger
            await asyncio.sleep(STEP_S)

    async def keep_conducting(self) -> None:
        """Until cancelled."""
        if self.campaign and self.campaign.is_running:
            try:
                self._require_allowed(self.campaign)
            except InputError as error:
                self.campaign.pause(str(error))
        while True:
            await asyncio.sleep(STEP_S)
            # A daemon that stops leaves the campaign as it is, for its next start.
            if not self.campaign or self._starter.is_closed:
                continue
            campaign = self.campaign
            if self._results and not self._archive.is_storing:
                campaign.concluded(self._results)
                self._results = None
            if campaign.is_running:
                await self._step(campaign)
            else:
                campaign.step(now(), Situation(None))

    async def _step(self, campaign: Campaign) -> None:
        situation = self._coordinator.situation(now())._replace(can_ask=self._can_ask())
        if obstacle := self._starter.own_obstacle():
            situation = situation._replace(obstacle=obstacle)
        match campaign.step(now(), situation):
            case Due(point):
                await self._identify(campaign, point)
            case Missed(point, reason):
                log.warning("%s", reason)
                origin = new_origin(self._settings, campaign.ledger.id)
                results = aborted(
                    self._settings, origin, reason, *self._coordinator.operating_point
                )
                self._archive.conclude(origin.run_id, labelled(results, point))
        if self._point and not campaign.is_running:
            self._coordinator.abort(now(), campaign.ledger.reason or HALTED)

    async def _identify(self, campaign: Campaign, point: Point) -> None:
        origin = new_origin(self._settings, campaign.ledger.id)
        provisional = labelled(self._starter.provisional(origin), point)
        campaign.began(origin.run_id)
        ledger = campaign.ledger
        await self.until_saved()

        def begin() -> str | None:
            # A pause or an abort meanwhile has made another ledger.
            return self._coordinator.start(origin, now()) if campaign.ledger is ledger else HALTED

        try:
            if self._saved is not ledger and campaign.ledger is ledger:
                raise StoreError
            await self._starter.start(origin.run_id, None, provisional, begin)
        except (InputError, StoreError) as error:
            campaign.concluded([])
            if isinstance(error, StoreError) or isinstance(error.__cause__, StoreError):
                campaign.pause("The disk is full or too slow. See to it. Then send resume.")
        else:
            self._point = point
            log.info("run %s is at %s", origin.run_id, name(point))

    def _require_fit_bench(self, obstacle: str | None) -> None:
        """The engine need not be steady, as it is about to be moved."""
        situation = self._coordinator.situation(now())
        if reason := (
            obstacle
            or self._starter.own_obstacle()
            or self._coordinator.unavailable
            or situation.trouble
        ):
            raise InputError(reason)
        if situation.point is None:
            raise InputError("A campaign needs the load signal. Map load_pct in [mapping].")

    def _require_allowed(self, campaign: Campaign) -> None:
        """The settings may have changed since the campaign began."""
        stops = [stop.point for stop in campaign.ledger.stops if stop.state == "pending"]
        try:
            plan(stops, self._settings)
        except InputError as error:
            raise InputError(f"The settings have changed; abort the campaign. {error}") from None
