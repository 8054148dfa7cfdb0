"""A flood of error frames is reported, live and in every log that has them. Stray ones are not."""

import struct
from operator import attrgetter

import can
import pytest
from can.io import blf

import mixid
from mixid.cli import main
from mixid.ecu.dbc.link import DbcLink
from mixid.ecu.link import Polled
from mixid_drivers.can.frame import error_frame
from tests.support.inputs import (
    START_S,
    assert_same_readings,
    bench_traffic,
    frames_in,
    read,
    write_log,
    write_with_python_can,
)
from tests.support.loop import BenchBus, settings_of
from tests.support.recordings import recording

TRAFFIC = bench_traffic(3)
FLOOD = "flood of error frames"


def errors(count, period_s, start_s=START_S + 0.1):
    return [error_frame(round(start_s + period_s * it, 6), "can0") for it in range(count)]


def among(frames, more):
    return sorted([*frames, *more], key=attrgetter("time_s"))


@pytest.mark.parametrize("suffix", ["log", "asc", "blf", "csv", "mf4"])
def test_a_flood_in_a_log_is_noted_and_costs_no_reading(tmp_path, suffix):
    write = write_log if suffix == "log" else write_with_python_can
    expected, _ = read(write(tmp_path / f"sound.{suffix}", TRAFFIC))
    found, notes = read(write(tmp_path / f"flood.{suffix}", among(TRAFFIC, errors(500, 0.001))))
    assert_same_readings(found, expected)
    assert len(notes) == 1 and f"{FLOOD}: 500 of all {len(TRAFFIC) + 500} frames" in notes[0]
    assert read(write(tmp_path / f"stray.{suffix}", among(TRAFFIC, errors(25, 0.1))))[1] == []


ASC = "base hex  timestamps absolute\n0.1 1 110 Rx d 1 01\n"
SAVVYCAN = "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"


@pytest.mark.parametrize(
    ("text", "channel"),
    [
        (ASC + "1.6 2 ErrorFrame Flags = 0xe CodeExt = 0x20a2 Code = 0x82 ID = 0 DLC = 0", "2"),
        (ASC + "1.6 CANFD 2 Rx ErrorFrame Stuff Error fffe 82 20a2 Data 0 0 0 0 0", "2"),
        (";####\n1) 1500 0110 1 01\n2) 1600 0008 4 ERROR 00 19 08 08", "1"),
        (";$FILEVERSION=1.1\n2) 1600,0 Error 0008 4 00 19 08 08", "1"),
        (";$FILEVERSION=1.2\n2) 1600.0 2 Error 0004 4 00 00 00 08", "2"),
        (";$FILEVERSION=1.3\n2) 1600.000 2 Error 0004 - 4 00 00 00 08", "2"),
        (";$FILEVERSION=2.0\n2 1600.000 ER Rx 04 00 02 00 00", "1"),
        (";$FILEVERSION=2.1\n2 1600.000 ER 2 - Rx - 5 04 00 02 00 00", "2"),
        (SAVVYCAN + "1600000,20000088,false,Rx,2,0,\n", "2"),
    ],
)
def test_the_forms_of_an_error_frame(tmp_path, text, channel):
    (path := tmp_path / "log").write_text(text + "\n")
    frames, notes = frames_in(path)
    assert ([it for it in frames if it.error], notes) == ([error_frame(1.6, channel)], [])


@pytest.mark.parametrize(("kind", "size"), [(2, 8), (104, 44)], ids=["classic", "fd"])
def test_the_error_frames_of_a_blf_that_python_can_skips(tmp_path, kind, size):
    with blf.BLFWriter(path := tmp_path / "a.blf", max_container_size=333) as writer:
        for number in range(50):
            writer.on_message_received(can.Message(1e9 + number, data=b"\1"))
            writer._add_object(kind, struct.pack(f"B{size - 1}x", 2), 1e9 + number + 0.5)
    frames, notes = frames_in(path)
    assert [it for it in frames if it.error] == [error_frame(it + 0.5, "2") for it in range(50)]
    assert (len(frames), notes) == (100, [])


def test_a_replay_and_a_check_name_the_flood_and_the_result_stands(tmp_path, capsys):
    sound, _ = recording("v6_2000_50")
    frames, _ = frames_in(sound)
    path = write_log(tmp_path / "log", among(frames, errors(3000, 0.001, frames[0].time_s + 9)))
    settings = settings_of(estimator={"model": "basic"})
    pairs = zip(mixid.replay(path, settings), mixid.replay(sound, settings), strict=True)
    for flooded, result in pairs:
        assert (flooded.status, flooded.parameters) == ("converged", result.parameters)
        assert FLOOD in flooded.notes[-1]
    assert main(["check", str(path)]) == 0 and FLOOD in capsys.readouterr().out


def test_a_log_of_nothing_but_error_frames_names_them(tmp_path):
    with pytest.raises(mixid.InputError, match=f"{FLOOD}.*bit rate"):
        read(write_log(tmp_path / "log", errors(100, 0.001)))


def test_the_link_notes_a_flood_for_a_minute_and_lets_the_run_go_on():
    bus = BenchBus(settings_of())
    link = DbcLink(bus.settings, bus.open_bus)
    link.open(lambda _: None)

    def notes_after(frames):
        bus.receive = lambda: frames
        assert link.poll()._replace(batch=None) == Polled()
        return "".join(link.notes)

    def later(by_s):
        return [TRAFFIC[0]._replace(time_s=START_S + by_s)]

    assert not notes_after(errors(100, 0.1, START_S - 10))
    assert FLOOD in notes_after(errors(20, 0.01))
    assert FLOOD in notes_after(later(50))
    assert not notes_after(later(70))
