"""Whatever happens to a file, a reader gives readings or an InputError."""

import contextlib
import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixid.ecu.dbc.lookup import DEFAULT_DBC
from mixid_drivers.can.dbc import load_dbc
from mixid_drivers.errors import InputError
from tests.inputs.test_frame_logs import busmaster, savvycan
from tests.inputs.test_table_headers import HEADERS
from tests.inputs.test_tables import GERMAN, SETTINGS, TABLES
from tests.inputs.test_time_columns import LAYOUTS
from tests.support.inputs import bench_traffic, log_text, read, write_with_python_can
from tests.support.parts import ROOT

TRAFFIC = bench_traffic(0.06)
TRAFFIC_FROM_ZERO = [frame._replace(time_s=frame.time_s % 1) for frame in TRAFFIC]
PIECES = [b"", b"\n", b"\0", b"\xff\xfe", b"(", b"#", b"[", b'"', b"-", b",", b" ", b":", b"9" * 30]
PIECES += [b"nan", b"1e999", "²٣".encode(), b"\r", b"x", b"R"]
EDITS = st.lists(
    st.tuples(
        st.randoms(use_true_random=True).map(lambda dice: dice.random()),
        st.sampled_from([0, 1, 2, 7, 10**6]),
        st.sampled_from(PIECES) | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=12,
)


def edited(content, edits):
    for share, removed, inserted in edits:
        at = int(share * len(content))
        content = content[:at] + inserted + content[at + removed :]
    return content


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    written = {
        suffix: write_with_python_can(folder / f"a.{suffix}", TRAFFIC).read_bytes()
        for suffix in ("asc", "trc", "blf", "mf4")
    }
    forms = sorted((ROOT / "tests/data/candump_forms").glob("*/t*.log"))
    assert forms
    return written | {
        "log": log_text(TRAFFIC).encode(),
        "gzip": gzip.compress(log_text(TRAFFIC).encode()),
        "screen": b"".join(path.read_bytes() for path in forms[::3]),
        "german-table": GERMAN.encode(),
        "dated-table": TABLES["date"],
        "labview-table": HEADERS["labview"].encode(),
        "listed-table": HEADERS["two-lists"].encode(),
        "own-times-table": "".join(LAYOUTS["numbered"].splitlines(True)[:60]).encode(),
        "busmaster": busmaster(TRAFFIC_FROM_ZERO, mode="RELATIVE").encode(),
        "savvycan": savvycan(TRAFFIC).encode(),
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "kind",
    [
        *("log", "gzip", "screen", "asc", "trc", "blf", "mf4", "busmaster", "savvycan"),
        *("german-table", "dated-table", "labview-table", "listed-table", "own-times-table"),
    ],
)
@given(edits=EDITS)
def test_no_reader_crashes(tmp_path_factory, samples, kind, edits):
    (path := tmp_path_factory.getbasetemp() / "edited").write_bytes(edited(samples[kind], edits))
    try:
        readings, _ = read(path, SETTINGS if "table" in kind else None)
    except InputError as error:
        assert len(str(error)) < 1000
    else:
        assert {"speed", "air_flow", "lambda_1", "injection_time"} <= readings.keys()


@settings(max_examples=30)
@given(edits=EDITS)
def test_no_dbc_crashes_the_loader(tmp_path_factory, edits):
    folder = tmp_path_factory.getbasetemp()
    (path := folder / "edited.dbc").write_bytes(edited(DEFAULT_DBC.read_bytes(), edits[:2]))
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(InputError):
        patch.setenv("NUMBA_CACHE_DIR", str(folder))
        assert load_dbc(path).messages
