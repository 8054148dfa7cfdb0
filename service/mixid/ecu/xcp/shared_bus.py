"""One CAN adapter for both XCP and a DBC's frames, since many can be opened only once."""

import threading
from collections import deque
from collections.abc import Sequence

from mixid.ecu.dbc.link import Bus
from mixid.ecu.xcp.endpoint import CanIds
from mixid_drivers.can.bus import MAX_QUEUED_FRAMES
from mixid_drivers.can.frame import Frame


class SharedBus:
    """The bus as the DBC link sees it, less XCP's frames. `xcp_port` has those, for its thread."""

    def __init__(self, bus: Bus, can_ids: CanIds) -> None:
        self._bus = bus
        ids = (can_ids.command_id, can_ids.response_id, *can_ids.daq_ids)
        self._xcp_ids = {(can_id, can_ids.extended) for can_id in ids}
        self._queues: dict[bool, deque[Frame]] = {
            is_xcp: deque(maxlen=MAX_QUEUED_FRAMES) for is_xcp in (False, True)
        }
        self._lock = threading.Lock()
        self.xcp_port = _XcpPort(self)

    @property
    def dropped(self) -> int:
        return self._bus.dropped

    @property
    def delay_s(self) -> float:
        return self._bus.delay_s

    @property
    def clock_offset_s(self) -> float | None:
        return self._bus.clock_offset_s

    @property
    def clock_fault(self) -> str | None:
        return self._bus.clock_fault

    @property
    def warnings(self) -> Sequence[str]:
        return self._bus.warnings

    def receive(self, of_xcp: bool = False) -> list[Frame]:
        with self._lock:
            for frame in self._bus.receive():
                is_xcp = (frame.can_id, frame.extended) in self._xcp_ids and not frame.error
                self._queues[is_xcp].append(frame)
            frames = list(self._queues[of_xcp])
            self._queues[of_xcp].clear()
        return frames

    def send(self, frame: Frame) -> None:
        with self._lock:
            self._bus.send(frame)

    def flush(self) -> None:
        with self._lock:
            self._bus.flush()

    def close(self, farewell: Sequence[Frame]) -> None:
        self._bus.close(farewell)


class _XcpPort:
    def __init__(self, shared: SharedBus) -> None:
        self._shared = shared

    def receive(self) -> list[Frame]:
        return self._shared.receive(of_xcp=True)

    def send(self, frame: Frame) -> None:
        self._shared.send(frame)

    def close(self) -> None:
        """The bus stays open: it is the DBC link's."""
