"""The daemon's coordinator, analyst and campaign against the virtual bench in memory."""

from mixid.campaign.machine import Campaign, Due, Missed, labelled
from mixid.campaign.plan import plan
from mixid.daemon import analyst
from mixid.daemon.analyst import Closed, Failed, Opened, Recorded, Tracked
from mixid.daemon.coordinator import CYCLE_S, Coordinator
from mixid.mapping.bus_map import BusMap
from mixid.results.result import Origin
from mixid.simulator.bench import VirtualBench
from mixid.simulator.frames import COMMAND_ID, unpack_command
from mixid_drivers.can_bus import BusError

CYCLES_PER_ANALYSIS = 10


class Rig:
    """The daemon's control and analysis tasks, and its bus. It runs faster than real time."""

    def __init__(self, settings):
        self.bench = VirtualBench(settings)
        self.coordinator = Coordinator(settings, BusMap(settings), self)
        self.analyst = analyst.for_bench(settings)
        self.now_s = 0.0
        self.cycles, self.events, self.overrides_s, self.results = [], [], [], []
        self.broken = set()

    def receive(self):
        frames = self.bench.advance(self.now_s)
        if "receive" in self.broken:
            raise BusError("can0 is bus-off")
        return frames

    def send(self, frame):
        if self.broken:
            raise BusError("no buffer space")
        if frame.can_id == COMMAND_ID and unpack_command(frame.data)[0].override:
            self.overrides_s.append(self.now_s)
        self.bench.receive(frame)

    def until(self, condition, within_s=20):
        end_s = self.now_s + within_s
        while not condition():
            assert self.now_s < end_s, self.coordinator.state
            self.now_s += CYCLE_S
            self.cycles.append(self.coordinator.cycle(self.now_s))
            if len(self.cycles) >= CYCLES_PER_ANALYSIS:
                self._analyse()

    def start(self, run_id="r"):
        self.until(lambda: self.now_s > 0.2)
        assert self.coordinator.start(Origin("can0", run_id, "c"), self.now_s) is None

    def finish(self):
        self.until(lambda: self.coordinator.origin is None)
        assert not self.bench.overridden
        return self.results

    def _analyse(self):
        cycles, self.cycles = self.cycles, []
        for event in self.analyst.digest(cycles):
            self._act_on(event)

    def _act_on(self, event):
        self.events.append(event)
        match event:
            case Tracked(estimates):
                self.coordinator.advise(estimates)
            case Failed(reason):
                self.coordinator.abort(self.now_s, reason)
            case Closed(results):
                self.results += results
                self.coordinator.conclude()


class CampaignRig(Rig):
    """With a campaign, and a test cell that follows it. Recordings go into `folder`, if given."""

    def __init__(self, settings, points, folder=None):
        super().__init__(settings)
        start = (settings.sim.speed_rpm, settings.sim.load_pct)
        self.campaign = Campaign.new(settings, "c", plan(points, settings, start), self.now_s)
        self.missed = []
        self.time_left = []
        """When each run began, and the time that was said to be left."""
        self._folder = folder

    def run(self):
        """Until the campaign ends or pauses."""
        within_s = 200 * len(self.campaign.ledger.stops)
        self.until(lambda: not (self.campaign.is_running or self.coordinator.origin), within_s)
        return self.results

    def _analyse(self):
        super()._analyse()
        self.events.clear()
        match self.campaign.step(self.now_s, self.coordinator.situation(self.now_s)):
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
            case Recorded(lines) if self._folder:
                with self._log.open("ab") as log:
                    log.write(lines)
            case Closed(results):
                event = Closed(labelled(results, self._point))
                self.campaign.concluded(event.results)
        super()._act_on(event)
