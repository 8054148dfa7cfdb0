import os

import pytest

from mixid_drivers.recordings import Recordings
from mixid_drivers.store import StoreError

LINE = b"(1700000000.500000) can0 100#00\n"


def test_the_oldest_logs_make_room_and_other_files_stay(tmp_path):
    (tmp_path / "notes.txt").write_text("mine" * 999)
    recordings = Recordings(tmp_path, max_bytes=25 * len(LINE))
    for age, name in enumerate("cba"):
        recordings.begin(name)
        recordings.write(LINE * 10)
        os.utime(tmp_path / f"{name}.log", (age, age))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.log", "b.log", "notes.txt"]
    assert (tmp_path / "a.log").read_bytes() == LINE * 10


def test_a_log_larger_than_the_cap_stops_at_a_whole_line_and_says_so_once(tmp_path):
    recordings = Recordings(tmp_path, max_bytes=15 * len(LINE))
    recordings.begin("a")
    recordings.write(LINE * 10)
    with pytest.raises(StoreError, match="max_recordings_mb"):
        recordings.write(LINE * 10)
    recordings.write(LINE)
    assert (tmp_path / "a.log").read_bytes() == LINE * 10


def test_a_cap_of_zero_saves_nothing_and_deletes_nothing(tmp_path):
    (tmp_path / "old.log").write_bytes(LINE)
    recordings = Recordings(tmp_path, max_bytes=0)
    recordings.begin("a")
    recordings.write(LINE)
    assert [path.name for path in tmp_path.iterdir()] == ["old.log"]
