"""A whole run on a fixed schedule, with no daemon: for recordings, tests and benchmarks."""

import gzip
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from mixid.settings import Settings
from mixid.simulator import frames
from mixid.simulator.bench import VirtualBench
from mixid.simulator.engine import FULL_CHARGE_MG
from mixid.simulator.faults import Fault
from mixid.simulator.frames import Request
from mixid.simulator.throttle import pedal_gain
from mixid_drivers.can.frame import Frame
from mixid_drivers.errors import InputError
from mixid_drivers.logs.candump_writer import format_frame

TICK_S = 0.01
IDLE_S = 1.0
SETTLE_S = 2.0
PAUSE_S = 1.0
RELEASE_FRAMES = 5
RECORDING_START_S = 1_700_000_000.0
"""A recording's first timestamp. It is fixed so that the same settings give the same file."""
# A PRBS bit's length scales with the manifold's time constant (air) or the sample time (fuel).
AIR_BIT_PER_TAU, SHORTEST_AIR_BIT_S = 0.5, 0.06
FUEL_BIT_SAMPLES = 3


def standard_run(
    settings: Settings,
    air_s: float = 15.0,
    fuel_s: float = 15.0,
    *,
    air_pct: float = 6.0,
    fuel_pct: float = 6.0,
    fuel_follows_air: bool = False,
    faults: Iterable[Fault] = (),
    start_s: float = 0.0,
) -> list[Frame]:
    """All frames on the bus, commands included, in order of time.

    1 s idle, 2 s to settle, a PRBS of ±`air_pct` on the air flow, 1 s pause, a PRBS of
    ±`fuel_pct` on the injection time, release, 1 s idle. `faults` are there throughout.
    The injection time is fixed, unless `fuel_follows_air`: then the ECU meters by the HFM with
    its compensation off, and the bench only trims.
    """
    bench = VirtualBench(settings, start_s)
    for fault in faults:
        bench.inject(fault)
    bus: list[Frame] = []
    now_s = start_s
    air_bit_s = max(AIR_BIT_PER_TAU * bench.truth(1)["tau_s"], SHORTEST_AIR_BIT_S)
    schedule = _schedule(settings, air_s, fuel_s, air_pct, fuel_pct, air_bit_s, fuel_follows_air)
    for tick, request in enumerate(schedule):
        now_s = round(start_s + IDLE_S + tick * TICK_S, 6)
        bus += bench.advance(now_s)
        data = frames.pack_command(request, tick)
        bus.append(Frame(now_s, frames.COMMAND_ID, data, channel=settings.can.channel))
        bench.receive(bus[-1])
    return bus + bench.advance(now_s + IDLE_S - (RELEASE_FRAMES - 1) * TICK_S)


def record_standard_run(settings: Settings, path: str | Path) -> None:
    """Write the standard run to a new candump log. Raises InputError."""
    path = Path(path)
    log = "".join(map(format_frame, standard_run(settings, start_s=RECORDING_START_S))).encode()
    try:
        file = path.open("xb")
    except FileExistsError:
        raise InputError(f"{path}: it exists; remove it or choose another name") from None
    except OSError as error:
        raise InputError(f"{path}: cannot write the recording: {error.strerror}") from None
    try:
        with file:
            file.write(gzip.compress(log, mtime=0) if path.suffix == ".gz" else log)
    except OSError as error:
        path.unlink()  # a cut log would look like an aborted run
        raise InputError(f"{path}: cannot write the recording: {error.strerror}") from None


def _schedule(
    settings: Settings,
    air_s: float,
    fuel_s: float,
    air_pct: float,
    fuel_pct: float,
    air_bit_s: float,
    fuel_follows_air: bool,
) -> Iterator[Request]:
    """One request per tick."""
    build, sim = settings.engine, settings.sim
    fuel_mg = FULL_CHARGE_MG * sim.load_pct / 100 / build.stoichiometric_ratio / sim.target_lambda
    fixed_ms = None if fuel_follows_air else fuel_mg / build.fuel_mg_per_ms
    held = Request(True, frames.ALL_FUNCTIONS, fixed_ms)
    sample_s = 120 * build.banks / (build.cylinders * sim.speed_rpm)
    pedal_pct = air_pct / pedal_gain(sim.load_pct)
    bits = _prbs(sim.seed)

    yield from itertools.repeat(held, round(SETTLE_S / TICK_S))
    levels = [held._replace(pedal_offset_pct=sign * pedal_pct) for sign in (-1, 1)]
    yield from _excite(levels, bits, air_bit_s, air_s)
    yield from itertools.repeat(held, round(PAUSE_S / TICK_S))
    levels = [held._replace(injection_trim_pct=sign * fuel_pct) for sign in (-1, 1)]
    yield from _excite(levels, bits, FUEL_BIT_SAMPLES * sample_s, fuel_s)
    yield from itertools.repeat(Request(), RELEASE_FRAMES)


def _excite(
    levels: list[Request], bits: Iterator[int], bit_s: float, duration_s: float
) -> list[Request]:
    bit_of_tick = (np.arange(round(duration_s / TICK_S)) * TICK_S / bit_s + 1e-9).astype(int)
    sequence = list(itertools.islice(bits, bit_of_tick.max(initial=0) + 1))
    return [levels[sequence[index]] for index in bit_of_tick.tolist()]


def _prbs(seed: int) -> Iterator[int]:
    """The maximum-length sequence of x⁹ + x⁵ + 1, from a place that the seed chooses."""
    register = int(np.random.default_rng(seed).integers(1, 512))
    while True:
        bit = (register >> 8 ^ register >> 4) & 1
        register = (register << 1 | bit) & 511
        yield bit
