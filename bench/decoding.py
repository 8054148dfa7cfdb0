"""The speed of reading and decoding a gzipped candump log, against python-can with cantools."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import can
import cantools
import numpy as np

from bench.scoring import print_table
from mixid.ecu.dbc.lookup import DEFAULT_DBC
from mixid.ecu.recording import Recording
from mixid.settings import Settings
from mixid.simulator.script import record_standard_run
from mixid_drivers.can.dbc import load_dbc
from mixid_drivers.can.decoder import Decoder
from mixid_drivers.can.frame import US_PER_S
from mixid_drivers.can.message import Selector
from mixid_drivers.damage import Damage
from mixid_drivers.logs.candump_reader import read_candump
from mixid_drivers.logs.source import Source
from mixid_drivers.rows import Rows, join

TARGET_RATIO = 10
ROUNDS = 7

DATABASE = cantools.database.load_file(DEFAULT_DBC)
WANTED = [(Selector(m), field) for m in load_dbc(DEFAULT_DBC).messages for field in m.fields]


def peer(path: Path) -> list[tuple[float, int, dict[str, float]]]:
    with can.LogReader(path) as reader:
        return [
            (
                m.timestamp,
                m.arbitration_id,
                DATABASE.decode_message(m.arbitration_id, m.data, decode_choices=False),
            )
            for m in reader
        ]


def every_signal(path: Path) -> tuple[Decoder, Rows]:
    damage = Damage()
    source, decoder = Source(path, damage), Decoder(WANTED, damage)
    with source.open():
        return decoder, join([decoder.decode(b) for b in read_candump(source.lines(), damage)])


def as_replay(path: Path) -> int:
    """Read as replay does, which also detects the format, checks times and converts units."""
    return sum(1 for _ in Recording(path, Settings()))


def compare(path: Path) -> tuple[int, int]:
    """The number of frames and of values. Raises unless all times and values are identical."""
    frames = peer(path)
    theirs = defaultdict(list)
    for time_s, can_id, values in frames:
        for name, value in values.items():
            theirs[can_id, name].append((time_s, value))
    decoder, rows = every_signal(path)
    for (selector, field), (stream, column) in zip(WANTED, decoder.slots, strict=True):
        own = rows.take(np.flatnonzero(rows.stream == stream))
        np.testing.assert_array_equal(
            np.column_stack((own.time_us / US_PER_S, own.values[:, column])),
            np.reshape(theirs[selector.message.can_id, field.name], (-1, 2)),
        )
    return len(frames), sum(map(len, theirs.values()))


def main() -> None:
    readers: dict[str, Callable[[Path], object]] = {
        "python-can with cantools": peer,
        "mixid, every signal of the DBC": every_signal,
        "mixid, as replay reads it": as_replay,
    }
    best_s = dict.fromkeys(readers, float("inf"))
    with tempfile.TemporaryDirectory() as folder:
        record_standard_run(Settings(), path := Path(folder) / "run.log.gz")
        frames, values = compare(path)
        for _ in range(ROUNDS):  # interleaved, so that all readers see the same CPU load
            for name, reader in readers.items():
                start_s = time.process_time()
                reader(path)
                best_s[name] = min(best_s[name], time.process_time() - start_s)
    peer_s = next(iter(best_s.values()))
    print(f"{frames:,} frames; all {values:,} values are identical. Target: {TARGET_RATIO}×.\n")
    print_table(
        ["Reader", "Frames/s", "Speed"],
        [[name, f"{frames / s:,.0f}", f"{peer_s / s:.1f}×"] for name, s in best_s.items()],
    )


if __name__ == "__main__":
    main()
