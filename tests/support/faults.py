"""Faults and disturbances that the virtual bench has no setting for."""

import contextlib
import threading

import can


@contextlib.contextmanager
def repeating(job, pause_s):
    """Within the block, a thread does a job after each pause that `pause_s()` gives."""
    stop = threading.Event()

    def repeat():
        while not stop.wait(pause_s()):
            job()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextlib.contextmanager
def flooding(channel):
    """Error frames on a virtual bus, in bursts as from a node that repeats its frame."""

    def burst():
        for _ in range(30):
            bus.send(can.Message(arbitration_id=0x88, is_error_frame=True))

    with can.Bus(channel, "virtual") as bus, repeating(burst, lambda: 0.05):
        yield


def set_stamp_rate(ecu, rate):
    """The virtual ECU's timestamps count `rate` times as fast as it says."""
    daq = ecu.slave.daq
    clock_s = daq._clock_s
    daq._clock_s = lambda: rate * clock_s()


def set_value(ecu, label, physical):
    """Write a characteristic as a second tool would. One number fills a curve or a map."""
    it = ecu._software.labels[label]
    assert it.area == ecu._software.area, f"{label} is a measurement"
    with ecu._lock:
        values = physical if isinstance(physical, list) else [physical] * len(it.default)
        it.store(ecu._memory.working, ecu._order, values)
        ecu._submit()
