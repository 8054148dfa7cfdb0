"""What other makers' slaves are like: slow to answer, with several segments, or with Nagle on."""

import asyncio
import socket
import statistics
import struct
import threading
import time
from collections import Counter

import pytest

from bench.benches import draw_bench
from mixid.ecu.xcp.endpoint import Endpoint
from mixid.ecu.xcp.identity import working_pages
from mixid.pipeline.stream import Pipeline
from mixid.procedure.machine import Phase
from mixid.simulator.faults import Fault
from mixid.simulator.xcp.mapping import WATCHDOG
from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.ethernet import TcpTransport
from tests.support.virtual_time import virtual
from tests.support.xcp_loop import LONG_TICK_S, xcp_settings
from tests.xcp.scripted import Slave, connected, error
from tests.xcp_link.test_restoring import hold

SLOW_LINKS = {"20 ms task": {"task_s": 0.02}, "30 ms round trip": {"latency_s": 0.015}}
WRITES = {0xF0, 0xED}


@pytest.mark.parametrize("minimal", [False, True])
@pytest.mark.parametrize("link", SLOW_LINKS)
def test_a_run_goes_through_on_a_slow_link(new_loop, link, minimal):
    loop = new_loop(sim={"xcp": {"minimal": minimal}})
    vars(loop.wire).update(SLOW_LINKS[link])
    loop.run_for(0.5)
    assert loop.identify().abort_reason is None
    assert loop.is_restored and Phase.FAULT not in loop.phases


def test_the_ecu_is_judged_by_the_trims_that_a_slow_link_got_to_it(new_loop):
    """Each came 75 to 250 ms after its command, and the run ended for a wrong scale."""
    sim = draw_bench(41008) | {"speed_rpm": 4500, "load_pct": 20, "seed": 41008}
    loop = new_loop(sim=sim | {"xcp": {"minimal": True}}, procedure={"max_excitation_s": 14})
    loop.pipeline = Pipeline(loop.settings, None)
    loop.wire.latency_s = 0.015
    loop.run_for(0.5)
    assert loop.identify().abort_reason is None


def test_a_trim_that_is_ignored_still_shows_on_a_slow_link(new_loop):
    loop = new_loop(sim={"xcp": {"minimal": True}})
    loop.wire.latency_s = 0.015
    loop.start_at(Phase.FUEL).bench.inject(Fault.TRIM_NOT_APPLIED)
    loop.run_until(lambda: loop.procedure.phase is Phase.RELEASING, 3)
    assert "does not follow the trim" in loop.finish().abort_reason


@pytest.mark.parametrize("link", SLOW_LINKS)
def test_an_abort_takes_back_trim_and_pedal_before_all_checks(new_loop, link):
    loop = new_loop()
    vars(loop.wire).update(SLOW_LINKS[link])
    loop.run_for(0.5)
    hold(loop, 4, injection_trim_pct=-5, pedal_offset_pct=3)
    assert loop.ecu.value("PEDOFS") == 3
    hold(loop, 0.15, override=False)
    assert (loop.ecu.value("FRKAP"), loop.ecu.value("PEDOFS")) == (129 / 128, 0)
    hold(loop, 0.6, override=False)
    assert loop.ecu.value("CLRS") == 5


@pytest.mark.parametrize(("minimal", "cost"), [(False, 1), (True, 2)])
def test_a_trim_step_costs_one_command_or_two(new_loop, minimal, cost):
    loop, commands = new_loop(sim={"xcp": {"minimal": minimal}}), []
    loop.run_for(0.1)
    hold(loop, 0.5)
    loop.wire.before_command = lambda packet: commands.append(packet[0])
    for step in range(100):
        hold(loop, 0.02, injection_trim_pct=(5, -5)[step % 2])
    counts, read_backs = Counter(commands), 10
    assert sum(counts[code] for code in WRITES) == 100
    assert counts.total() <= 100 * cost + read_backs * (cost + 1)


def test_the_link_tells_how_long_a_step_takes(new_loop):
    loop = new_loop(sim={"xcp": {"minimal": True}})
    loop.wire.latency_s = 0.015
    loop.run_for(0.5)
    hold(loop, 5)
    polled = hold(loop, 0.5, injection_trim_pct=5, pedal_offset_pct=1)
    assert polled.step_s == pytest.approx(4 * 0.03, abs=0.015)


def test_a_link_that_takes_no_command_is_named_though_the_measurements_go_on(new_loop):
    loop = new_loop().start_at(Phase.BOTH)
    loop.wire.lost_share = 2
    loop.run_until(lambda: loop.procedure.phase is Phase.RELEASING, 1)
    loop.wire.lost_share = 0
    assert "has taken no command" in loop.finish().abort_reason and loop.is_restored


def test_a_link_that_is_too_slow_for_the_watchdog_is_named(new_loop):
    loop = new_loop(xcp={"watchdog": WATCHDOG}, sim={"xcp": {"watchdog": True, "minimal": True}})
    loop.wire.task_s = 0.02
    loop.run_for(0.5)
    assert "too slow for the watchdog" in hold(loop, 6).refusal


@pytest.mark.parametrize(
    ("stated_s", "a2l_s", "used_s"), [(None, 2, 2), (None, 0.02, 0.25), (1, 2, 1)]
)
def test_the_time_out_is_the_a2ls_unless_one_is_set(tmp_path, stated_s, a2l_s, used_s):
    settings = xcp_settings(tmp_path, xcp={"timeout_s": stated_s})
    assert Endpoint.of(settings, a2l_s, None).timeout_s == used_s


def test_an_ecu_may_take_as_long_as_its_a2l_says(new_loop):
    loop = new_loop(sim={"xcp": {"minimal": True}})  # its T1 is 1 s
    loop.wire.latency_s = 0.4
    loop.tick()
    assert loop.problem is None


@pytest.mark.parametrize("timeout_s", [0.25, 5])
@pytest.mark.parametrize("fault", ["is_cut", "busy_share", "lost_share"])
def test_the_ecu_is_unattended_within_2_s_and_until_it_is_restored(new_loop, fault, timeout_s):
    loop = new_loop(tick_s=LONG_TICK_S, xcp={"timeout_s": timeout_s})
    loop.start_at(Phase.SETTLING)
    assert not loop.link.is_unattended
    setattr(loop.wire, fault, 2)
    loop.run_for(1.4)
    assert loop.link.is_unattended
    loop.run_for(3)
    assert loop.link.is_unattended
    setattr(loop.wire, fault, 0)
    loop.run_until(lambda: not loop.link.is_unreleased and loop.is_restored)
    assert not loop.link.is_unattended


def test_an_ecu_with_no_values_of_a_run_is_never_unattended(new_loop):
    loop = new_loop()
    loop.run_for(0.1)
    loop.wire.is_cut = True
    loop.run_until(lambda: loop.problem)
    assert not loop.link.is_unattended


class Segmented(Slave):
    """Segment 0 is code, with one page. The others have a reference page 1."""

    pages = ((0, 0), (0, 0), (0, 0))
    """Of the ECU and of XCP."""

    def do_ea(self):
        mode, segment = self.get("BB")
        is_known = segment < len(self.pages)
        return self.put("xxB", self.pages[segment][mode - 1]) if is_known else error(0x28)

    def do_e7(self):
        segment, page = self.get("xBB")
        if page > bool(segment):
            return error(0x26)
        return self.put("BB", 0x3F if segment and not page else 0x0F, 0)


@pytest.mark.parametrize("listed", [(), (0,), (0, 1, 2, 7)])
@virtual
async def test_every_segments_page_is_checked(listed):
    master, _ = await connected(slave := Segmented())
    assert await working_pages(master, listed) == {0: 0, 1: 0, 2: 0}
    for last, cause in ((1, 0), "but writes go to page 0"), ((1, 1), "which cannot be written"):
        slave.pages = (*Segmented.pages[:2], last)
        with pytest.raises(XcpError, match=f"page 1 of segment 2, {cause}"):
            await working_pages(master, listed)


def answer_in_two_packets(server):
    """As a slave that sends a DAQ packet ahead of each answer, and leaves Nagle's algorithm on."""
    with server.accept()[0] as connection:
        while connection.recv(100):
            for packet in b"\x00daq", b"\xff":
                connection.sendall(struct.pack("<HH", len(packet), 0) + packet)


@pytest.mark.skipif(not hasattr(socket, "TCP_QUICKACK"), reason="only Linux has the option")
def test_a_slave_with_nagles_algorithm_does_not_wait_for_a_delayed_acknowledgement():
    async def round_trips_s(port):
        transport, answered, times_s = TcpTransport("127.0.0.1", port), asyncio.Event(), []
        await transport.open(lambda packet, _: packet == b"\xff" and answered.set(), pytest.fail)
        for _ in range(40):
            answered.clear()
            began_s = time.monotonic()
            transport.send(b"\xfd")
            await answered.wait()
            times_s.append(time.monotonic() - began_s)
        await transport.close()
        return times_s

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer_in_two_packets, args=[server], daemon=True).start()
        times_s = asyncio.run(round_trips_s(server.getsockname()[1]))
    assert statistics.median(times_s) < 0.04  # Linux delays one by at least this
