"""Small buses, logs and settings for the tests of the inputs."""

import tomllib
from collections import defaultdict

import can
import numpy as np

from mixid.ecu.recording import Recording
from mixid.settings.root import Settings
from mixid_drivers.can.frame import Frame
from mixid_drivers.damage import Damage
from mixid_drivers.logs.candump_writer import format_frame
from mixid_drivers.logs.detect import detect_format, read_frames
from mixid_drivers.logs.source import Source

START_S = 1_700_000_000
DBC_HEAD = 'VERSION ""\n\nNS_ :\n\nBS_:\n\nBU_: Ecu\n\n'


def settings_from(toml, folder=None):
    return Settings.model_validate(
        tomllib.loads(toml), context={"folder": folder} if folder else {}
    )


def words(*values):
    return b"".join(round(value).to_bytes(2, "little") for value in values)


def bench_traffic(seconds=1.0):
    """A V6 at 2000 rpm on the built-in bus. Neighbouring readings differ."""
    frames = []
    for ms in range(round(1000 * seconds)):

        def send(can_id, data, late_us, ms=ms):
            time_s = (START_S * 10**6 + 1000 * ms + late_us) / 1e6
            frames.append(Frame(time_s, can_id, data, channel="can0"))

        segment = ms // 10
        if ms % 2 == 0:
            send(0x110, words(5000 + ms % 997), 13)
        if ms % 5 == 0:
            send(0x120, words(9500 + ms % 991, 10500 - ms % 991) + b"\3", 207)
        if ms % 10 == 0:
            bank = 0x10 + 0x10 * (segment % 2)
            send(0x100, bytes([segment % 256, bank]) + words(8000 + segment % 7, 5000, 0), 411)
            send(0x101, bytes([segment % 256]) + words(8000 + segment % 89, 769) + bytes(3), 659)
        if ms % 20 == 0:
            send(0x130, bytes([0x7F, 130, 138, 0]), 803)
    return frames


def log_text(frames):
    return "".join(map(format_frame, frames))


def write_log(path, frames):
    path.write_text(log_text(frames))
    return path


def write_with_python_can(path, frames):
    """In the format of the path's suffix."""
    with can.Logger(path) as writer:
        for frame in frames:
            writer(
                can.Message(
                    timestamp=frame.time_s,
                    arbitration_id=frame.can_id,
                    data=frame.data,
                    is_extended_id=frame.extended,
                    is_fd=frame.fd,
                    is_remote_frame=frame.remote,
                    is_error_frame=frame.error,
                    channel=0,
                )
            )
    return path


def frames_in(path):
    """A log's frames, and the notes on it."""
    damage = Damage()
    source = Source(path, damage)
    with source.open():
        batches = read_frames(source, detect_format(source), damage)
        return [frame for batch in batches for frame in batch.frames()], damage.notes


def gather(batches):
    """Each signal's (time, value) pairs as an array, having checked the promises of SignalBatch."""
    parts = defaultdict(list)
    end_s = -np.inf
    for batch in batches:
        if batch.clock_jumped:
            end_s = -np.inf
        for signal, (time_s, value) in batch.series.items():
            assert end_s <= time_s[0] and time_s[-1] <= batch.end_s
            assert (np.diff(time_s) >= 0).all()
            parts[signal].append(np.column_stack((time_s, value)))
        if batch.series:
            end_s = batch.end_s
    return {signal: np.concatenate(arrays) for signal, arrays in parts.items()}


def read(path, settings=None):
    """A recording's readings, and the notes on it."""
    recording = Recording(path, settings or Settings())
    return gather(recording), recording.notes


def assert_same_readings(found, expected):
    """The same values at the same microseconds, up to one offset."""
    assert found.keys() == expected.keys()
    origins = [min(pairs[0, 0] for pairs in each.values()) for each in (found, expected)]
    for signal, pairs in expected.items():
        np.testing.assert_array_equal(found[signal][:, 1], pairs[:, 1])
        np.testing.assert_array_equal(
            np.rint(1e6 * (found[signal][:, 0] - origins[0])),
            np.rint(1e6 * (pairs[:, 0] - origins[1])),
        )
