"""How written characteristics come into force, and what they make the virtual ECU do."""

import math

from mixid.settings.simulator import SimulatorSettings
from mixid.simulator import frames
from mixid.simulator.bench import VirtualBench
from mixid.simulator.ecu.strategy import TableStrategy
from mixid.simulator.faults import Fault
from mixid.simulator.xcp.labels import LABELS, POST_INJECTION_OFF_PCT
from mixid.simulator.xcp.software import TABLES_OFFSET, software_for

_COUNTER = slice(LABELS["WDCTR"].offset, LABELS["WDCTR"].offset + 2)


class Calibrating:
    """Passes the ECU's page on to the engine, after the write delay and past the watchdog."""

    def __init__(
        self, bench: VirtualBench, sim: SimulatorSettings, order: str, defaults: bytes
    ) -> None:
        self._bench = bench
        self._sim = sim
        self._order = order
        self._software = software_for(sim.xcp.strategy)
        self._tables_in_force = defaults[TABLES_OFFSET:]
        self._defaults = self._image = defaults
        self._in_force = _less_counter(defaults)
        self._alive_until_s = -math.inf
        self._restarts = 0

    @property
    def is_overridden(self) -> bool:
        """Whether any value in force, other than the watchdog's counter, is not its default."""
        return self._in_force != _less_counter(self._defaults)

    def submit(self, image: bytes) -> None:
        """Take the page as it is after a write."""
        restarts = self._restarts

        def adopt(_: float) -> float:
            if restarts == self._restarts:
                self._adopt(image)
            return math.inf

        if delay_ms := self._sim.xcp.write_delay_ms:
            self._bench.schedule(delay_ms / 1000, adopt)
        else:
            self._adopt(image)

    def restart(self, image: bytes) -> None:
        """Start from this page at once. Writes that are still on their way are lost."""
        self._restarts += 1
        self._image, self._alive_until_s = image, -math.inf
        self.review()

    def review(self) -> None:
        """Put the page into force, or the defaults if the ECU disregards it."""
        starved = self._sim.xcp.watchdog and self._bench.elapsed_s >= self._alive_until_s
        disregarded = starved or Fault.COMMANDS_IGNORED in self._bench.faults
        image = self._defaults if disregarded else self._image
        if _less_counter(image) != self._in_force:
            self._in_force = _less_counter(image)
            self._load_tables(image)
            self._bench.calibrate(self._request(image) if self.is_overridden else frames.Request())

    def _load_tables(self, image: bytes) -> None:
        """Decoding takes long, and most writes are to other labels."""
        strategy, tables = self._bench.strategy, image[TABLES_OFFSET:]
        if isinstance(strategy, TableStrategy) and tables != self._tables_in_force:
            self._tables_in_force = tables
            strategy.tables = self._software.lookups(image, self._order)

    def _adopt(self, image: bytes) -> None:
        if self._sim.xcp.watchdog and image[_COUNTER] != self._image[_COUNTER]:
            self._alive_until_s = self._bench.elapsed_s + self._sim.ecu_timeout_s
            self._bench.schedule(self._sim.ecu_timeout_s, self._watch)
        self._image = image
        self.review()

    def _watch(self, _: float) -> float:
        self.review()
        return math.inf

    def _request(self, image: bytes) -> frames.Request:
        software = self._software

        def values(name: str) -> list[float]:
            return software.labels[name].load(image, self._order)

        def value(name: str) -> float:
            return values(name)[0]

        is_off = {
            frames.LAMBDA_CONTROL: not value("CLRS"),
            frames.LAMBDA_ADAPTATION: bool(value("NOLRA")),
            frames.PURGE: not value("SWTEV"),
            frames.EGR: not value("SWAGR"),
            frames.FILM_COMPENSATION: not any(any(values(it)) for it in software.film_switches),
            frames.POST_INJECTION: value("DRLMIN") >= POST_INJECTION_OFF_PCT,
            frames.LOAD_FILTER: not value(software.load_filter_switch),
        }
        return frames.Request(
            override=True,
            disabled=sum(bit for bit, off in is_off.items() if off),
            fixed_injection_ms=value("TEFIX") if value("CWTEFIX") else None,
            pedal_offset_pct=value("PEDOFS"),
            # The engine is calibrated with FRKAP at its default.
            injection_trim_pct=100 * (value("FRKAP") / LABELS["FRKAP"].default[0] - 1),
        )


def _less_counter(image: bytes) -> bytes:
    return image[: _COUNTER.start] + image[_COUNTER.stop :]
