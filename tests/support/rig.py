"""The daemon's control cycle, analysis and campaign against the virtual bench in memory."""

from mixid.campaign.machine import Campaign, Due, Missed, verdicts_of, with_set_point
from mixid.campaign.route import plan
from mixid.daemon import analysis
from mixid.daemon.admission import Admission
from mixid.daemon.analysis import Closed, Failed, Opened, Recorded, Tracked
from mixid.daemon.health import Health
from mixid.daemon.profiles import Chosen, ProfileKeeper
from mixid.daemon.refinement import refinements
from mixid.pipeline.profiles.file import configured_profile
from mixid.results.result import Origin
from tests.support.loop import ControlOnBench

CYCLES_PER_ANALYSIS = 10


class Rig(ControlOnBench):
    """The daemon's control and analysis tasks."""

    def __init__(self, settings):
        super().__init__(settings)
        self.analysis = analysis.for_bench(
            settings, ProfileKeeper(settings, configured_profile(settings))
        )
        self.cycles, self.events, self.results = [], [], []
        self.is_analysing = True
        self.admission = Admission(settings, self.control, Health(), lambda: False, lambda: None)

    @property
    def overrides_s(self):
        return [sent.time_s for sent in self.sent if sent.request.override]

    def start(self, run_id="r"):
        self.run_until(lambda: self.now_s > 0.2)
        assert self.admission.run_obstacle(self.now_s) is None
        assert self.control.start(Origin("can0", run_id, "c"), self.now_s) is None

    def finish(self):
        self.run_until(lambda: self.control.origin is None, self.settings.limits.max_run_s + 10)
        assert not self.bench.overridden
        return self.results

    def _digest(self, cycle):
        self.cycles.append(cycle)
        if self.is_analysing and len(self.cycles) >= CYCLES_PER_ANALYSIS:
            self._analyse()

    def _analyse(self):
        cycles, self.cycles = self.cycles, []
        for event in self.analysis.process_cycles(cycles):
            self._act_on(event)

    def _act_on(self, event):
        self.events.append(event)
        match event:
            case Tracked(estimates):
                self.control.advise(estimates)
            case Failed(reason):
                self.control.abort(self.now_s, reason)
            case Closed(results):
                self.results += results
                self.control.conclude()


class CampaignRig(Rig):
    """With a campaign, and a test cell that follows it. Recordings go into `folder`, if given."""

    def __init__(self, settings, points, folder=None):
        super().__init__(settings)
        start = (settings.sim.speed_rpm, settings.sim.load_pct)
        self.campaign = Campaign.new(settings, "c", plan(points, settings, start), self.now_s)
        self.missed = []
        self.time_left = []
        """When each run began, and the time that was said to be left."""
        self.profiles = {}
        """By id, each that the campaign has learnt."""
        self._folder = folder

    def run(self):
        """Until the campaign ends or pauses."""
        within_s = 200 * len(self.campaign.ledger.stops)
        self.run_until(lambda: not (self.campaign.is_running or self.control.origin), within_s)
        return self.results

    def refine(self):
        """As the daemon does at the end. Needs the recordings. Gives all results, old and new."""
        if due := self.campaign.due_for_refinement:
            configured = configured_profile(self.settings)
            for each in refinements(tuple(self.results), self.settings, configured, self._folder):
                self.results += each.results
                self.profiles[each.profile.id] = each.profile
            self.campaign.refined(due, verdicts_of(self.results))
        return self.results

    def _analyse(self):
        super()._analyse()
        self.events.clear()
        match self.campaign.step(self.now_s, self.admission.situation(self.now_s)):
            case Due(point):
                self._point, run_id = point, f"run{len(self.time_left)}"
                self.time_left.append((self.now_s, self.campaign.progress.time_left_s))
                self.campaign.began(run_id)
                self.start(run_id)
            case Missed() as missed:
                self.missed.append(missed)
        if (request := self.campaign.request) and request.speed_rpm:
            self.bench.set_point(request.speed_rpm, request.load_pct)

    def _act_on(self, event):
        match event:
            case Opened(origin) if self._folder:
                self._log = self._folder / f"{origin.run_id}.log"
            case Recorded(data) if self._folder:
                with self._log.open("ab") as log:
                    log.write(data)
            case Chosen(profile) if profile:
                self.profiles[profile.id] = profile
            case Closed(results):
                event = Closed(with_set_point(results, self._point))
                self.campaign.concluded(event.results)
        super()._act_on(event)
