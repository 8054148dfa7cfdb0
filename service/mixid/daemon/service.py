"""The daemon: one task per job, around the coordinator and the analyst."""

import asyncio
import contextlib
import logging

from mixid.campaign.records import CellRequest
from mixid.daemon import analyst
from mixid.daemon.analyst_process import AnalystProcess
from mixid.daemon.archive import Archive
from mixid.daemon.broker_link import BrokerLink
from mixid.daemon.bus_link import BusLink
from mixid.daemon.conductor import Conductor
from mixid.daemon.coordinator import CYCLE_S, VERIFYING, Coordinator, Cycle
from mixid.daemon.desk import Desk
from mixid.daemon.messages import Progress, Status
from mixid.daemon.problems import Problems
from mixid.daemon.release import send_release
from mixid.daemon.starter import Starter
from mixid.daemon.tasks import now, race, until
from mixid.mapping.bus_map import BusMap
from mixid.results.result import Origin, RunningEstimate
from mixid.settings import Settings
from mixid_drivers.can_bus import BusError
from mixid_drivers.mqtt import tls_context
from mixid_drivers.systemd import Notifier

ANALYSIS_PERIOD_S = 0.1
ANALYST_LATE_S = 10.0
"""A run is aborted when the analysis is this far behind."""
ANALYST_HUNG_S = 120.0
"""The daemon gives up, to be restarted. A final pass gets the length of its run on top."""
LEAD_CYCLES = round(2 * analyst.Follower.LEAD_S / CYCLE_S)
FINISH_S = 20.0
DELIVER_S = 3.0
"""When told to stop, the daemon takes at most FINISH_S to store its run, and this to deliver it."""
STOPPED = "The daemon was told to stop (SIGTERM or Ctrl-C). Start it, and repeat the run."

log = logging.getLogger(__name__)


class Daemon:
    """Serves one bench."""

    def __init__(self, settings: Settings, *, prefer_mqtt_5: bool = True) -> None:
        """Raises InputError for what no waiting would cure."""
        tls_context(settings.mqtt)
        self._settings = settings
        self._prefer_mqtt_5 = prefer_mqtt_5
        self._bus_map = BusMap(settings)
        self._problems = Problems()
        self._bus = BusLink(settings.can, self._problems)
        self._coordinator = Coordinator(settings, self._bus_map, self._bus)
        self._archive = Archive(settings, self._problems)
        self._broker = BrokerLink(
            settings, self._archive, self._problems, self.status, self._progress, self._cell_request
        )
        self._starter = Starter(settings, self._coordinator, self._archive, self._problems)
        self._conductor = Conductor(
            settings, self._coordinator, self._archive, self._starter, lambda: self._broker.is_up
        )
        self._desk = Desk(
            settings, self._coordinator, self._archive, self._starter, self._conductor
        )
        self._analyst = AnalystProcess(settings)
        self._notifier = Notifier()
        self._cycles: list[Cycle] = []
        self._is_in_final_pass = False
        self._opened_s = 0.0
        self._observed: Origin | None = None
        self._estimates: tuple[RunningEstimate, ...] = ()

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set. However this ends, the ECU is released."""
        for warning in self._bus_map.warnings:
            log.warning("%s", warning)
        log.info("bench %s keeps its results in %s", self._settings.bench, self._archive.folder)
        self._opened_s = now()
        self._conductor.restore()
        self._notifier.ready()
        try:
            await race(
                self._control(),  # first, so that it still has the bus for a last release
                self._analyse(),
                self._answer(),
                self._conductor.keep_conducting(),
                self._conductor.keep_saving(),
                self._report(),
                self._bus.keep_open(),
                self._archive.keep_storing(),
                self._broker.keep_connected(self._prefer_mqtt_5),
                self._wind_down(stop),
            )
        finally:
            self._analyst.close()
            await self._archive.close()
            self._notifier.close()

    def status(self) -> Status:
        """What the `status` topic says."""
        speed_rpm, load_pct = self._coordinator.operating_point
        origin = self._coordinator.origin or self._observed
        state, campaign = self._state(), self._conductor.campaign
        return Status(
            state=state,
            obstacle=self._desk.obstacle() if state == "idle" else None,
            run_id=origin.run_id if origin else None,
            campaign=campaign.progress if campaign else None,
            problems=self._problems.all(),
            speed_rpm=speed_rpm,
            load_pct=load_pct,
            banks=self._settings.engine.banks,
            listen_only=self._settings.can.listen_only,
            dropped_frames=self._bus.dropped,
            undelivered_results=self._archive.undelivered,
            instance=self._archive.instance,
        )

    def _state(self) -> str:
        if self._observed:
            return "observing"
        if self._coordinator.state != "idle":
            return self._coordinator.state
        if self._archive.is_storing:
            return VERIFYING
        if self._starter.is_closed:
            return "stopping"
        return "idle" if self._bus.is_up else "no_bus"

    def _progress(self) -> Progress | None:
        origin = self._coordinator.origin or self._observed
        if origin is None:
            return None
        return Progress(
            run_id=origin.run_id,
            command_id=origin.command_id,
            phase=self._state(),
            fraction_done=None if self._observed else self._coordinator.fraction_done,
            estimates=self._estimates,
        )

    def _cell_request(self) -> CellRequest | None:
        campaign = self._conductor.campaign
        return campaign.request if campaign and not self._starter.is_closed else None

    async def _control(self) -> None:
        """The only source of commands, so they stop if it hangs; so does the watchdog's food."""
        due_s = now()
        try:
            while True:
                now_s = now()
                if self._is_in_final_pass:  # a warm-up's takes minutes; no run begins meanwhile
                    del self._cycles[:-LEAD_CYCLES]
                if self._cycles and now_s - self._cycles[0].time_s > ANALYST_LATE_S:
                    self._coordinator.abort(now_s, analyst.TOO_SLOW)
                self._cycles.append(self._coordinator.cycle(now_s))
                self._notifier.feed_watchdog(now_s)
                due_s = max(due_s + CYCLE_S, now_s + CYCLE_S / 2)  # after a stall, no burst
                await asyncio.sleep(due_s - now())
        finally:
            if self._coordinator.origin:
                with contextlib.suppress(BusError):
                    send_release(self._settings, self._bus_map, self._bus)

    async def _analyse(self) -> None:
        while True:
            await asyncio.sleep(ANALYSIS_PERIOD_S)
            cycles, self._cycles = self._cycles, []
            if self._starter.is_closed and self._settings.can.listen_only:
                cycles.append(Cycle(now(), [], None, interruption=STOPPED))
            self._is_in_final_pass = any(cycle.ended for cycle in cycles)
            may_end_run = self._is_in_final_pass or self._observed
            patience_s = ANALYST_HUNG_S + (now() - self._opened_s if may_end_run else 0)
            try:
                async with asyncio.timeout(patience_s):
                    events = await self._analyst.digest(cycles)
            except TimeoutError:
                raise RuntimeError(f"the estimator hung for {patience_s:.0f} s") from None
            self._is_in_final_pass = False
            for event in events:
                self._act_on(event)

    def _act_on(self, event: analyst.Event) -> None:
        match event:
            case analyst.Opened(origin):
                self._opened_s = now()
                self._archive.begin_recording(origin.run_id)
                if self._settings.can.listen_only:
                    self._observed = origin
                    self._archive.note_observed(origin.run_id, self._starter.provisional(origin))
            case analyst.Recorded(lines):
                self._archive.record(lines)
            case analyst.Tracked(estimates):
                self._estimates = estimates
                self._coordinator.advise(estimates)
            case analyst.Failed(reason):
                self._coordinator.abort(now(), reason)
            case analyst.Traced(text):
                for line in text.splitlines():
                    log.error("%s", line)
            case analyst.Closed(results):
                for result in results:
                    log.info("%s: %s. %s", result.id, result.status, result.reason or "")
                self._archive.conclude(results[0].run_id, self._conductor.claim(results))
                self._coordinator.conclude()
                self._observed, self._estimates = None, ()
            case analyst.Proved(proof):
                log.info("proof %s: %s. %s", proof.id, proof.status, proof.reason or "")
                self._archive.conclude(proof.id, [proof])
                self._coordinator.conclude()
            case analyst.Dismissed(origin):
                self._archive.withdraw(origin.run_id)
                self._observed, self._estimates = None, ()

    async def _answer(self) -> None:
        while True:
            self._broker.reply(await self._desk.answer(await self._broker.commands.get()))

    async def _report(self) -> None:
        """Keep `systemctl status` current, and log lost frames."""
        last_line, last_dropped = "", 0
        while True:
            status = self.status()
            if (line := "; ".join((status.state, *status.problems))) != last_line:
                self._notifier.status(line)
                last_line = line
            if status.dropped_frames > 2 * last_dropped:  # ever more rarely
                log.warning("%d CAN frames dropped so far", status.dropped_frames)
                last_dropped = status.dropped_frames
            await asyncio.sleep(0.5)

    async def _wind_down(self, stop: asyncio.Event) -> None:
        await stop.wait()
        self._starter.close()
        self._coordinator.abort(now(), STOPPED)
        self._notifier.stopping()
        log.info("stopping")
        await until(lambda: not (self._coordinator.origin or self._observed), FINISH_S)
        await until(lambda: not self._archive.is_storing, DELIVER_S)
        await until(lambda: not (self._broker.is_up and self._archive.undelivered), DELIVER_S)
