"""The XCP link names a wrong clock and a flood of error frames."""

import pytest

from mixid.procedure.machine import Phase
from tests.support.broker import wait_for
from tests.support.faults import flooding, set_stamp_rate
from tests.support.xcp_cell import XcpCell, open_link
from tests.support.xcp_loop import LONG_TICK_S, SPLIT


@pytest.mark.parametrize("sections", [{}, SPLIT], ids=["alone", "split"])
@pytest.mark.parametrize(("rate", "pace"), [(1.1, "10% fast"), (0.1, "10 times too slowly")])
def test_an_ecu_with_a_wrong_clock_is_named_and_never_written(new_loop, sections, rate, pace):
    loop = new_loop(tick_s=LONG_TICK_S, **sections)
    set_stamp_rate(loop.ecu, rate)
    loop.run_for(3)
    assert any(f"the ECU's clock runs {pace}" in note for note in loop.link.notes)
    loop.start()
    loop.run_for(3)
    assert loop.procedure.phase is Phase.IDLE and not loop.ecu.slave.writes


def test_a_run_ends_once_a_small_error_shows(new_loop):
    sections = {"sim": {"xcp": {"clock_drift_ppm": 10_000}}, "procedure": {"max_excitation_s": 30}}
    loop = new_loop(tick_s=LONG_TICK_S, **sections)
    loop.start_at(Phase.BOTH).run_until(lambda: loop.endings, within_s=18)
    assert "the ECU's clock runs 1% fast" in loop.endings[0].abort_reason
    loop.run_until(lambda: loop.procedure.phase is Phase.IDLE and loop.is_restored)


def test_a_flood_on_a_bus_that_carries_only_xcp_is_noted(tmp_path):
    cell = XcpCell(tmp_path, can={"interface": "virtual"}, xcp={"transport": "can"})
    with cell.serving(), open_link(cell.settings) as link, flooding(cell.settings.can.channel):
        wait_for(lambda: "flood of error frames" in "".join(link.notes), "the note")
