"""Faults of a bus and of a clock that the virtual bench has no setting for."""

import contextlib
import threading

import can


@contextlib.contextmanager
def flooding(channel):
    """Error frames on a virtual bus, in bursts as from a node that repeats its frame."""
    stop = threading.Event()
    with can.Bus(channel, "virtual") as bus:

        def flood():
            while not stop.wait(0.05):
                for _ in range(30):
                    bus.send(can.Message(arbitration_id=0x88, is_error_frame=True))

        thread = threading.Thread(target=flood)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


def set_stamp_rate(ecu, rate):
    """The virtual ECU's timestamps count `rate` times as fast as it says."""
    daq = ecu.slave.daq
    clock_s = daq._clock_s
    daq._clock_s = lambda: rate * clock_s()
