import re

import numpy as np
import pytest

from mixid.cli.follow import describe_outcome
from mixid.daemon.health import Health
from mixid.daemon.storage import Storage
from mixid.maps.tries import repeated
from mixid.pipeline.stream import StreamClock
from mixid.remote.archive import StoredArchive
from mixid.report.page import render_report
from mixid.results.times import time_text
from mixid.settings import Settings
from mixid.signals import Series, Signal, SignalBatch
from mixid_drivers import mqtt
from tests.support.results import converged, failed

AT = {"set_point": {"speed_rpm": 2000, "load_pct": 50}, "command_id": "map"}


def test_a_point_that_converged_at_its_second_try_has_not_failed():
    first, second = failed(2000, 50, **AT), converged(2000, 50, **AT)
    others = [converged(3000, 50), converged(3000, 30)]
    page = render_report([first, second, *others])
    assert 'id="failures"' not in page
    assert not re.search('<td class="[^"]*failed', page)
    assert "Rejected" not in page.partition('<section class="run"')[0]
    assert page.count("Converged in another try") == 2
    page = render_report([first, *others])
    assert 'id="failures"' in page
    assert re.search('<td class="[^"]*failed', page)


def test_the_terminal_tells_a_second_try():
    bad, good = failed(2000, 50, **AT), converged(2000, 50, **AT)
    assert describe_outcome(bad, [bad]).endswith("bank 1: rejected. Purge stayed on; disable it.")
    assert describe_outcome(good, [bad, good]).endswith("converged at the second try.")
    assert describe_outcome(bad, [good, bad]).endswith("has converged, and stands.")


@pytest.mark.parametrize(
    ("keys", "counts"),
    [
        ({"time": "2026-03-03T00:00:00Z"}, True),
        ({"time": "2026-03-01T00:00:00Z"}, False),
        ({"time": "2026-03-01T00:00:00Z", "command_id": "map"}, True),
        ({"bank": 2}, False),
        ({"conditions": {"coolant_c": 40}}, False),
        ({"excluded": "leak"}, False),
    ],
)
def test_which_success_makes_a_failure_good(keys, counts):
    bad = failed(2000, 50, time="2026-03-02T00:00:00Z", **AT)
    assert repeated([bad, converged(2010, 50.5, **keys)]) == ({bad.id} if counts else set())


def test_a_run_keeps_its_stamp_across_pauses_and_jumps_of_the_clock():
    clock, placed = StreamClock(), []
    stamps = [[1.8e9, 1.8e9 + 1, 1.8e9 + 600], [1.8e9 + 7200], [1.7e9, 1.7e9 + 1]]
    for index, time_s in enumerate(map(np.array, stamps)):
        batch = SignalBatch({Signal.SPEED_RPM: Series(time_s, time_s)}, time_s[-1], index == 2)
        placed += clock.place(batch)[Signal.SPEED_RPM].time_s.tolist()
    assert list(map(clock.stamp_s, placed)) == [stamp for each in stamps for stamp in each]


def test_only_a_calendar_stamp_is_a_time():
    assert list(map(time_text, (86_399.0, 1.8e12, 1.8e9))) == [None, None, "2027-01-15T08:00:00Z"]


def test_the_daemon_fits_and_learns_from_no_excluded_run(tmp_path):
    async def seen():
        storage = Storage(Settings(storage={"folder": tmp_path}), Health())
        for name in "ab":
            await storage.supersede([converged(2000, 50, id=f"{name}-1")])
        StoredArchive(storage.folder).exclude("b", "leak")
        await storage.open_run("c", None, [])
        payloads, latest = await storage.result_payloads(), await storage.latest_run(bool)
        await storage.close()
        return len(payloads), latest[0].id, storage.excluded

    assert mqtt.run(seen()) == (1, "a-1", {"b"})
