"""A live source's clock is checked against ours: that of an ECU on XCP, and a CAN adapter's."""

import time

import numpy as np
import pytest

from mixid.ecu.dbc.link import DbcLink
from mixid.procedure.machine import Phase
from mixid.settings.connections import CanSettings
from mixid_drivers.can.bus import CanBus
from mixid_drivers.clock_rate import ClockRate
from mixid_drivers.xcp.daq import Timestamp
from tests.support.adapters import SocketcandServer
from tests.support.broker import wait_for
from tests.support.loop import BenchBus, Loop, settings_of
from tests.xcp.test_daq import MICROSECONDS, STAMPS, decoder_of, packets
from tests.xcp_link.test_clock_fit import arrivals

LEAST_DRIFT_S = 0.15


def verdicts(stamps_s, arrived_s):
    rate, found = ClockRate(LEAST_DRIFT_S), []
    for stamp_s, arrival_s in zip(stamps_s, arrived_s, strict=True):
        rate.note(stamp_s, arrival_s)
        found.append(rate.wrong_rate)
    return found


def over_xcp(timestamp, rate, batch_s, period_s=0.005, seconds=20, lost_share=0.0):
    """What the decoder's tallies show of stamps that wrap. Whole batches are lost."""
    rng, decoder = np.random.default_rng(2), decoder_of(timestamp)
    sent_s = np.arange(0, seconds, period_s)
    arrived_s = arrivals(rng, sent_s, batch_s)
    _, batch = np.unique(arrived_s, return_inverse=True)
    for number in np.flatnonzero(rng.random(len(sent_s))[batch] >= lost_share).tolist():
        decoder.feed(*packets(timestamp, rate * sent_s[number], number), arrived_s[number])
    samples = [it for it in decoder.take() if it.tally_s is not None]
    return verdicts([it.tally_s for it in samples], [it.arrived_s for it in samples])


@pytest.mark.parametrize("timestamp", STAMPS, ids=str)
@pytest.mark.parametrize("batch_s", [0, 0.0503])
@pytest.mark.parametrize("rate", [0.001, 0.5, 0.9, 0.99, 1.01, 1.1, 10])
def test_a_wrong_rate_is_measured_through_wraps_and_batches(timestamp, batch_s, rate):
    assert over_xcp(timestamp, rate, batch_s)[-1] - 1 == pytest.approx(rate - 1, rel=0.2)


@pytest.mark.parametrize("timestamp", [*STAMPS, Timestamp(4, 1e-6)], ids=str)
def test_stamps_that_wrap_between_two_events_are_wrong_at_any_rate(timestamp):
    assert over_xcp(timestamp, 1000, 0, period_s=0.00503, seconds=3)[-1] is not None


@pytest.mark.parametrize("timestamp", [MICROSECONDS, Timestamp(4, 1e-9)], ids=str)
@pytest.mark.parametrize("batch_s", [0, 0.0503])
@pytest.mark.parametrize("period_s", [0.004, 0.02, 0.07, 0.1])
@pytest.mark.parametrize("rate", [0.999, 1.001])
def test_a_right_clock_is_never_blamed(timestamp, batch_s, period_s, rate):
    assert not any(over_xcp(timestamp, rate, batch_s, period_s, 35, lost_share=0.05))


NOW_S = np.arange(0, 60, 0.01)
DISTURBED = {
    "set back": (NOW_S - 3600 * (NOW_S > 1), NOW_S),
    "set ahead twice": (NOW_S + 5 * (NOW_S > 1) + 5 * (NOW_S > 9), NOW_S),
    "a stall": (NOW_S, np.where((NOW_S > 1) & (NOW_S < 4), 4, NOW_S)),
    "a backlog that grows and drains": (NOW_S, NOW_S + np.interp(NOW_S, [20, 25, 30], [0, 2, 0])),
}


@pytest.mark.parametrize("case", DISTURBED)
def test_a_passing_disturbance_is_no_wrong_rate(case):
    assert not any(verdicts(*DISTURBED[case]))


def test_an_adapters_clock_is_watched():
    with SocketcandServer() as server, CanBus(CanSettings(**server.can), least_drift_s=0.1) as bus:

        def fault():
            server.write(f"< frame 100 {3 * time.monotonic():.6f} 00 >")
            return bus.receive() and bus.clock_fault

        wait_for(fault, "the fault")
        assert "times too fast" in bus.clock_fault


FAULT = "can0's clock runs 10% fast"


def test_a_wrong_clock_ends_a_run_and_lets_no_other_override():
    loop = Loop(settings_of())
    loop.run_for(3)
    assert loop.start() is None
    loop.run_until(lambda: loop.bench.overridden)
    loop.clock_fault = FAULT
    for _ in range(2):
        loop.run_until(lambda: loop.procedure.phase is Phase.IDLE, within_s=2)
        assert FAULT in loop.endings.pop().abort_reason and FAULT in loop.link.notes
        loop.run_for(3)
        loop.sent.clear()
        loop.start()
        loop.run_for(1)
        assert not any(it.request.override for it in loop.sent)


def test_a_bench_that_listens_drops_the_signals_of_a_wrong_clock():
    bus = BenchBus(settings_of(can={"listen_only": True}))
    link = DbcLink(bus.settings, bus.open_bus)
    link.open(lambda _: None)
    bus.ticks += 10
    assert link.poll().batch
    bus.ticks += 10
    bus.clock_fault = FAULT
    assert link.poll().batch is None and FAULT in link.notes
