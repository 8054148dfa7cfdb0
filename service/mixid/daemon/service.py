"""The daemon: builds its parts, and runs one asyncio task per job. See docs/architecture.md."""

import asyncio
import contextlib
import logging

from mixid import __version__
from mixid.campaign.records import SetPointRequest
from mixid.daemon import analysis
from mixid.daemon.abort_socket import AbortSocket
from mixid.daemon.admission import Admission
from mixid.daemon.analysis_process import AnalysisProcess
from mixid.daemon.broker import BrokerSession
from mixid.daemon.campaign import CampaignRunner
from mixid.daemon.commands import CommandHandler
from mixid.daemon.control import CYCLE_S, VERIFYING, Cycle, RunControl
from mixid.daemon.health import Health
from mixid.daemon.inbox import Inbox
from mixid.daemon.launch import RunLauncher
from mixid.daemon.lending import keep_lending
from mixid.daemon.link_supervisor import LinkSupervisor
from mixid.daemon.profile_folder import ProfileFolder
from mixid.daemon.profiles import Chosen, Outlived, Unfit
from mixid.daemon.prover import Prover
from mixid.daemon.refiner import Refiner
from mixid.daemon.runtime import now, race, until
from mixid.daemon.storage import Storage
from mixid.ecu.link import LinkError
from mixid.ecu.links import link_for
from mixid.procedure.machine import Phase
from mixid.remote.messages import Progress, Readings, Status
from mixid.results.folders import state_folder
from mixid.results.result import Origin, RunningEstimate
from mixid.settings import Settings
from mixid_drivers.lookout import Lookout
from mixid_drivers.mqtt_login import tls_context
from mixid_drivers.systemd import Notifier

ANALYSIS_PERIOD_S = 0.1
ANALYSIS_LATE_S = 10.0
"""A run is aborted when the analysis is this far behind."""
ANALYSIS_HUNG_S = 120.0
"""The daemon exits, to be restarted, if the analysis takes this long to answer.

A final pass may take the length of its run on top.
"""
LEAD_CYCLES = round(2 * analysis.OwnRunAnalysis.LEAD_S / CYCLE_S)
"""The cycles kept during a final pass: twice the lead of the next run's recording."""
FINISH_S = 20.0
DELIVER_S = 3.0
"""When told to stop, the daemon takes at most FINISH_S to store its run, and this to deliver it."""
STOPPED = "The daemon was told to stop (SIGTERM or Ctrl-C). Start it, and repeat the run."

log = logging.getLogger(__name__)


class Daemon:
    """Serves one bench."""

    def __init__(
        self, settings: Settings, *, config: str | None = None, prefer_mqtt_5: bool = True
    ) -> None:
        """Raises InputError for bad settings. A missing bus or broker is waited for instead.

        `config` is the settings' file, by which other commands find this bench.
        """
        tls_context(settings.mqtt)
        self._settings = settings
        self._prefer_mqtt_5 = prefer_mqtt_5
        self._link = link_for(settings, state_folder(settings), config)
        self._health = Health()
        self._supervisor = LinkSupervisor(self._link, self._health)
        self._control = RunControl(settings, self._link)
        self._profiles = ProfileFolder(settings, self._health)
        self._storage = Storage(settings, self._health)
        self._broker: BrokerSession = BrokerSession(
            settings,
            self._storage,
            self._health,
            self.status,
            self._progress,
            self._set_point_request,
            lambda payload, only_to_stop: self._inbox.take(payload, only_to_stop),
        )
        self._admission: Admission = Admission(
            settings,
            self._control,
            self._health,
            lambda: self._storage.is_storing,
            lambda: self._campaigns.campaign,
        )
        self._launcher = RunLauncher(settings, self._control, self._storage, self._admission)
        self._prover = Prover(settings, self._link, self._control, self._storage, self._launcher)
        parts = (settings, self._control, self._storage, self._admission, self._launcher)
        self._campaigns: CampaignRunner = CampaignRunner(
            *parts, self._prover, can_ask=lambda: self._broker.is_up
        )
        handler = CommandHandler(*parts, self._prover, self._campaigns)
        self._inbox: Inbox = Inbox(handler, self._campaigns, self._broker.reply)
        self._socket = AbortSocket(config, settings, self._health, self._inbox.stop, self.status)
        self._refiner = Refiner(settings, self._storage, self._profiles, self._campaigns)
        keeper = self._profiles.new_keeper(self._storage.results_at_start())
        self._analysis = AnalysisProcess(settings, keeper)
        self._notifier = Notifier()
        self._cycles: list[Cycle] = []
        self._is_in_final_pass = False
        self._opened_s = 0.0
        self._observed: Origin | None = None
        """With `can.listen_only`: somebody else's run that is in progress."""
        self._estimates: tuple[RunningEstimate, ...] = ()

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set. However this ends, the ECU is released."""
        for warning in self._link.warnings:
            log.warning("%s", warning)
        log.info("bench %s keeps its results in %s", self._settings.bench, self._storage.folder)
        self._opened_s = now()
        self._campaigns.restore()
        lookout = Lookout()
        self._notifier.ready()
        try:
            await race(
                self._keep_controlling(),  # cancelled first, while the link can still release
                self._keep_analysing(),
                self._socket.keep_listening(),
                self._inbox.keep_starting(),
                self._inbox.keep_confirming(),
                self._campaigns.keep_stepping(),
                self._campaigns.keep_saving(),
                self._refiner.keep_refining(),
                self._prover.keep_fitting(),
                keep_lending(self._link, self._storage.folder, self._needs_the_ecu),
                self._keep_reporting(),
                self._supervisor.keep_open(),
                self._storage.keep_storing(),
                self._profiles.keep_writing(),
                self._broker.keep_connected(lookout, self._prefer_mqtt_5),
                self._wind_down(stop),
            )
        finally:
            lookout.close()
            self._analysis.close()
            await self._storage.close()
            self._notifier.close()

    def status(self) -> Status:
        """What the `status` topic says."""
        speed_rpm, load_pct = self._control.procedure.operating_point
        origin = self._control.origin or self._observed
        state, campaign = self._state(), self._campaigns.campaign
        losses = self._link.losses
        return Status(
            state=state,
            obstacle=self._admission.command_obstacle(now()) if state == "idle" else None,
            version=__version__,
            ecu_unattended=self._link.is_unattended,
            run_id=origin.run_id if origin else None,
            campaign=campaign.progress if campaign else None,
            profile=self._profiles.latest_id,
            problems=self._health.all(),
            notes=tuple(self._link.notes),
            speed_rpm=speed_rpm,
            load_pct=load_pct,
            readings=self._readings(),
            banks=self._settings.engine.banks,
            listen_only=self._settings.can.listen_only,
            dropped_frames=losses.dropped,
            late_frames=losses.late,
            short_frames=losses.short,
            undelivered_results=self._storage.undelivered,
            refused_results=self._broker.refused_count,
            instance=self._storage.instance,
        )

    def _state(self) -> str:
        if self._observed:
            return "observing"
        state = self._control.state
        if state in ("idle", VERIFYING) and self._link.is_unreleased:
            return Phase.FAULT.value
        if state != "idle":
            return state
        if self._storage.is_storing:
            return VERIFYING
        if self._admission.is_stopping:
            return "stopping"
        return "idle" if self._supervisor.is_up else "no_bus"

    def _needs_the_ecu(self) -> bool:
        campaign = self._campaigns.campaign
        return self._state() != "idle" or bool(campaign and campaign.is_running)

    def _progress(self) -> Progress | None:
        origin = self._control.origin or self._observed
        if origin is None:
            return None
        return Progress(
            run_id=origin.run_id,
            command_id=origin.command_id,
            phase=self._state(),
            fraction_done=None if self._observed else self._control.procedure.fraction_done,
            estimates=self._estimates,
            readings=self._readings(),
        )

    def _readings(self) -> Readings:
        (speed_rpm, load_pct), lambdas = self._control.procedure.readings
        return Readings(speed_rpm=speed_rpm, load_pct=load_pct, lambdas=lambdas)

    def _set_point_request(self) -> SetPointRequest | None:
        campaign = self._campaigns.campaign
        return campaign.request if campaign and not self._admission.is_stopping else None

    async def _keep_controlling(self) -> None:
        """The control loop: one cycle every CYCLE_S.

        It also notifies systemd's watchdog, so a hang stops both commands and notifications.
        """
        due_s = now()
        try:
            while True:
                now_s = now()
                # A warm-up's final pass takes minutes. No run begins meanwhile, so drop cycles.
                if self._is_in_final_pass:
                    del self._cycles[:-LEAD_CYCLES]
                if self._cycles and now_s - self._cycles[0].time_s > ANALYSIS_LATE_S:
                    self._control.abort(now_s, analysis.TOO_SLOW)
                self._cycles.append(self._control.cycle(now_s))
                self._notifier.notify_watchdog(now_s)
                due_s = max(due_s + CYCLE_S, now_s + CYCLE_S / 2)  # no burst after a stall
                await asyncio.sleep(due_s - now())
        finally:
            if self._control.origin:
                with contextlib.suppress(LinkError):
                    self._link.release()

    async def _keep_analysing(self) -> None:
        """Send the waiting cycles to the analysis process, and act on the events it returns."""
        while True:
            await asyncio.sleep(ANALYSIS_PERIOD_S)
            cycles, self._cycles = self._cycles, []
            if self._admission.is_stopping and self._settings.can.listen_only:
                cycles.append(Cycle(now(), interruption=STOPPED))
            self._is_in_final_pass = any(cycle.ended for cycle in cycles)
            may_end_run = self._is_in_final_pass or self._observed
            patience_s = ANALYSIS_HUNG_S + (now() - self._opened_s if may_end_run else 0)
            try:
                async with asyncio.timeout(patience_s):
                    events = await self._analysis.process_cycles(cycles, self._storage.excluded)
            except TimeoutError:
                raise RuntimeError(f"the estimator hung for {patience_s:.0f} s") from None
            self._is_in_final_pass = False
            for event in events:
                self._act_on(event)

    def _act_on(self, event: analysis.Event) -> None:
        match event:
            case analysis.Opened(origin):
                self._opened_s = now()
                self._storage.begin_recording(origin.run_id, self._link.recording_format)
                if self._settings.can.listen_only:
                    self._observed = origin
                    self._storage.note_observed(
                        origin.run_id, self._launcher.provisional_results(origin)
                    )
            case analysis.Recorded(data):
                self._storage.record(data)
            case analysis.Tracked(estimates):
                self._estimates = estimates
                self._control.advise(estimates)
            case analysis.Failed(reason):
                self._control.abort(now(), reason)
            case analysis.Traced(text):
                for line in text.splitlines():
                    log.error("%s", line)
            case analysis.Closed(results):
                for result in results:
                    log.info("%s: %s. %s", result.id, result.status, result.reason or "")
                self._storage.conclude(results[0].run_id, self._campaigns.note_results(results))
                self._control.conclude()
                self._observed, self._estimates = None, ()
            case analysis.Proved(proof):
                log.info("proof %s: %s. %s", proof.id, proof.status, proof.reason or "")
                self._storage.conclude(proof.id, [proof])
                self._campaigns.note_proof(proof)
                self._control.conclude()
            case Chosen() | Unfit() | Outlived():
                self._profiles.note(event)
            case analysis.Dismissed(origin):
                self._storage.withdraw(origin.run_id)
                self._observed, self._estimates = None, ()

    async def _keep_reporting(self) -> None:
        """Keep `systemctl status` current, and log lost frames."""
        last_line, last_dropped = "", 0
        while True:
            self._health.update("signal delay", self._control.lateness)
            status = self.status()
            alarm = ["ECU unattended"] if status.ecu_unattended else []
            if (line := "; ".join((status.state, *alarm, *status.problems))) != last_line:
                self._notifier.status(line)
                last_line = line
            if status.dropped_frames > 2 * last_dropped:  # only when the count has doubled
                log.warning("%d frames dropped so far", status.dropped_frames)
                last_dropped = status.dropped_frames
            await asyncio.sleep(0.5)

    async def _wind_down(self, stop: asyncio.Event) -> None:
        """Wait for `stop`, then abort the run and see its outcomes stored and delivered."""
        await stop.wait()
        self._admission.is_stopping = True
        self._control.abort(now(), STOPPED)
        self._notifier.stopping()
        log.info("stopping")
        await until(lambda: not (self._control.origin or self._observed), FINISH_S)
        await until(lambda: not (self._storage.is_storing or self._profiles.is_writing), DELIVER_S)
        await until(lambda: not self._broker.is_delivering, DELIVER_S)
