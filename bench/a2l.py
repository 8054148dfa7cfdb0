"""The time and memory to read a large A2L, against splitting it into tokens with a regex."""

import random
import re
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

from bench.scoring import print_table
from mixid_drivers.a2l.reader import read_a2l
from mixid_drivers.errors import InputError

LABELS = 100_000
TARGET_S = 10
ROUNDS = 3

TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|/\*.*?\*/|//[^\n]*|\S+', re.DOTALL)
SYLLABLES = ["Air", "Inj", "Lam", "Eng", "Thr", "Knk", "Flt", "Des", "Raw", "Max", "Cyl", "Tmp"]
HEAD = """ASAP2_VERSION 1 61
/begin PROJECT large ""
/begin MODULE engine ""
/begin MOD_COMMON "" BYTE_ORDER MSB_LAST /end MOD_COMMON
/begin COMPU_METHOD celsius "" RAT_FUNC "%6.2" "°C" COEFFS 0 4 192 0 0 3 /end COMPU_METHOD
/begin RECORD_LAYOUT curve
  NO_AXIS_PTS_X 1 UWORD AXIS_PTS_X 2 UWORD INDEX_INCR DIRECT FNC_VALUES 3 UWORD ROW_DIR DIRECT
/end RECORD_LAYOUT
"""
MEASUREMENT = """/begin MEASUREMENT {name}
  "Temperatur hinter dem Kühler, \\"gefiltert\\""
  UWORD celsius 1 100 -48 143.25 /* limits */
  FORMAT "%6.2"
  ECU_ADDRESS {address:#x}
  /begin IF_DATA XCP
    /begin DAQ_EVENT FIXED_EVENT_LIST EVENT 1 /end DAQ_EVENT
  /end IF_DATA
/end MEASUREMENT
"""
CURVE = """/begin CHARACTERISTIC {name}
  "Schwelle über der Temperatur"
  CURVE {address:#x} curve 191.25 celsius -48 143.25 // limits
  FORMAT "%6.2"
  EXTENDED_LIMITS -48 143.25
  /begin AXIS_DESCR
    STD_AXIS NO_INPUT_QUANTITY celsius 8 -48 143.25
  /end AXIS_DESCR
/end CHARACTERISTIC
"""
# At the end, where the search for includes takes longest.
TAIL = '/include "xcp.aml"\n/end MODULE\n/end PROJECT\n'


def write_a2l(path: Path) -> list[str]:
    """Returns the labels: measurements and curves in turn."""
    chance = random.Random(0)
    names = [f"{''.join(chance.sample(SYLLABLES, 4))}_{number}" for number in range(LABELS)]
    objects = (
        (CURVE if number % 2 else MEASUREMENT).format(name=name, address=64 * number)
        for number, name in enumerate(names)
    )
    path.write_text(HEAD + "".join(objects) + TAIL, encoding="cp1252", newline="\r\n")
    return names


def look_up(path: Path, names: list[str]) -> None:
    ecu = read_a2l(path)
    for number in range(0, LABELS, LABELS // 10):
        assert ecu.measurement(names[number]).address == 64 * number
        assert ecu.characteristic(names[number + 1]).cells(b"\x08\x00") == (18, 8)


def mistype(path: Path, name: str) -> None:
    message = ""
    try:
        read_a2l(path).measurement(name[:2] + name[3:])
    except InputError as error:
        message = str(error)
    assert f"the nearest: {name}" in message


def peak_mb(job: Callable[[], object]) -> float:
    tracemalloc.start()
    job()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        names = write_a2l(path := Path(folder) / "large.a2l")
        jobs: dict[str, Callable[[], object]] = {
            "A regex, tokens only": lambda: TOKEN.findall(path.read_text("cp1252")),
            "mixid, the file and 20 labels": lambda: look_up(path, names),
            "mixid, the file and a mistyped label": lambda: mistype(path, names[LABELS // 2]),
        }
        best_s = dict.fromkeys(jobs, float("inf"))
        for _ in range(ROUNDS):  # interleaved, so that all jobs see the same CPU load
            for name, job in jobs.items():
                start_s = time.process_time()
                job()
                best_s[name] = min(best_s[name], time.process_time() - start_s)
        peer_s = next(iter(best_s.values()))
        print(f"{path.stat().st_size / 1e6:.0f} MB, {LABELS:,} labels. Target: {TARGET_S} s.\n")
        print_table(
            ["Job", "CPU", "Against the regex", "Peak memory"],
            [
                [name, f"{s:.1f} s", f"{s / peer_s:.1f}×", f"{peak_mb(jobs[name]):.0f} MB"]
                for name, s in best_s.items()
            ],
        )


if __name__ == "__main__":
    main()
