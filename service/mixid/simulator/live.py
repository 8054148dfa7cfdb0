"""The virtual bench in real time on a CAN bus."""

import logging
import threading
import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

from mixid.settings import Settings
from mixid.settings.mapping import MappingSettings
from mixid.simulator.bench import VirtualBench
from mixid.simulator.frames import CALIBRATION_ID, COMMAND_ID, SENT_IDS
from mixid_drivers.can.bus import BusError, CanBus
from mixid_drivers.can.frame import Frame
from mixid_drivers.errors import InputError

LISTEN_S = 0.3
"""How long the bus must be free of an ECU's frames before the first frame is sent."""
STEP_S = 0.004
REOPEN_S = 0.5
OLDEST_FRAME_S = 1.0
"""After a longer stall, older frames are dropped instead of sent in a burst."""

_log = logging.getLogger(__name__)


class Playable(Protocol):
    """A bench, as far as a CAN bus sees it."""

    @property
    def time_s(self) -> float: ...
    def receive(self, frame: Frame) -> None: ...
    def advance(self, until_s: float) -> list[Frame]: ...


class Role(NamedTuple):
    """How a bench takes part in a bus."""

    step_s: float = STEP_S
    xcp_command_id: int | None = None
    """Set for a slave of XCP on CAN, which shares the bus with nothing but mixid."""


class BenchClock:
    """Real time, counted on from a bench's present time."""

    def __init__(self, bench_s: float) -> None:
        self._monotonic_to_bench_s = bench_s - time.monotonic()

    def now_s(self) -> float:
        """The time that the bench should have reached."""
        return time.monotonic() + self._monotonic_to_bench_s


def run_live(
    settings: Settings,
    stop: threading.Event,
    bench: Playable | None = None,
    on_air: Callable[[], object] = lambda: None,
) -> None:
    """Play the engine on the bus of `[can]` until `stop` is set, and outlast a loss of the bus.

    `bench` goes on from its present time. `on_air` is called before the first frame is sent.
    Raises InputError if the bus cannot be opened at the start, or belongs to another ECU.
    """
    play_on_can(settings, stop, bench or VirtualBench(settings), lambda _: on_air(), Role())


def play_on_can(
    settings: Settings,
    stop: threading.Event,
    bench: Playable,
    on_air: Callable[[BenchClock], object],
    role: Role,
) -> None:
    """`run_live` for any bench. `on_air` gets the clock that the bench follows."""
    if settings.can.listen_only:
        raise InputError("can.listen_only forbids sending; give the virtual engine its own bus")
    try:
        bus = _open_free_bus(settings, stop, role)
    except BusError as error:
        raise InputError(str(error)) from None
    player = _Player(settings, bench, role)
    on_air(player.clock)
    while True:
        try:
            with bus:
                while not stop.is_set():
                    player.step(bus)
            return
        except BusError as error:
            _log.warning("%s; the engine runs on until the bus is back", error)
        while True:
            if stop.wait(REOPEN_S):
                return
            player.run_unheard()
            try:
                bus = _open_free_bus(settings, stop, role)
            except BusError:
                continue
            player.run_unheard()
            break


class _Player:
    """Keeps the bench's time in step with the clock."""

    def __init__(self, settings: Settings, bench: Playable, role: Role) -> None:
        self._settings = settings
        self._bench = bench
        self._role = role
        self.clock = BenchClock(bench.time_s)
        self._bench_to_wall_s = time.time() - bench.time_s

    def step(self, bus: CanBus) -> None:
        heard = bus.receive()
        # udp_multicast echoes our own frames late, and they would look like another ECU's.
        if self._settings.can.interface != "udp_multicast":
            _refuse_another_ecu(self._settings, heard, self._role)
        now_s = self.clock.now_s()
        due: list[Frame] = []
        for frame in heard:
            # Apply a frame at its time of arrival, so that a late loop causes no time-out.
            age_s = time.time() - frame.time_s
            due += self._bench.advance(now_s - age_s if 0 <= age_s < OLDEST_FRAME_S else now_s)
            self._bench.receive(frame)
        keeps_stamps = _keeps_stamps(self._settings)
        until_s = now_s if keeps_stamps else now_s + self._role.step_s
        for frame in due + self._bench.advance(until_s):
            if frame.time_s > now_s - OLDEST_FRAME_S:
                self._wait_until(frame.time_s)
                bus.send(frame._replace(time_s=frame.time_s + self._bench_to_wall_s))
        self._wait_until(now_s + self._role.step_s)

    def run_unheard(self) -> None:
        self._bench.advance(self.clock.now_s())

    def _wait_until(self, time_s: float) -> None:
        if (wait_s := time_s - self.clock.now_s()) > 0:
            time.sleep(wait_s)


def _keeps_stamps(settings: Settings) -> bool:
    """Whether receivers see our timestamps. Elsewhere each frame must be sent on time."""
    return settings.can.interface == "virtual"


def _open_free_bus(settings: Settings, stop: threading.Event, role: Role) -> CanBus:
    options = {"preserve_timestamps": True} if _keeps_stamps(settings) else {}
    bus = CanBus(settings.can, transmit=True, **options)
    try:
        stop.wait(LISTEN_S)
        _refuse_another_ecu(settings, bus.receive(), role)
    except BaseException:
        bus.close()
        raise
    return bus


def _refuse_another_ecu(settings: Settings, heard: list[Frame], role: Role) -> None:
    """Raise InputError if an ECU is sending: our frames would be mistaken for its own."""
    # With a mapping of its own or with XCP, the bench's ECU may use any identifier.
    any_id = settings.mapping != MappingSettings() or role.xcp_command_id is not None
    for frame in heard:
        if frame.error or frame.can_id in (COMMAND_ID, CALIBRATION_ID, role.xcp_command_id):
            continue
        if (frame.can_id in SENT_IDS and not frame.extended) or any_id:
            raise InputError(
                f"{frame.channel} already carries an ECU's frames (ID 0x{frame.can_id:03X});"
                " give the virtual engine a bus of its own, such as vcan0"
            )
