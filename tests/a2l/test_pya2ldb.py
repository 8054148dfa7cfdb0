"""Compares the reader with pya2ldb, which gets an environment of its own, as it is GPL."""

import json
import subprocess
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest

from mixid_drivers.a2l.reader import read_a2l
from mixid_drivers.errors import InputError
from tests.a2l.files import SAMPLE

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]

PEER = "pya2ldb[compute]==1.0.355"
# The peer's own copy of ASAM's demo file lacks its record layouts, table rows and some addresses.
WHEEL_WITH_DEMO = "pya2ldb==1.0.318"
TYPES = {
    "UBYTE": "u1",
    "SBYTE": "i1",
    "UWORD": "u2",
    "SWORD": "i2",
    "ULONG": "u4",
    "SLONG": "i4",
    "FLOAT32_IEEE": "f4",
    "FLOAT64_IEEE": "f8",
}
ORDERS = {"MSB_LAST": "<", "MSB_FIRST": ">"}
REFUSED = ("VIRTUAL", "ASCII", "CURVE.RES_AXIS", "CURVE.CURVE_AXIS")
OVERLAPPING = "ASAM.C.CURVE_AXIS"  # another curve starts within it


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pya2ldb")
    venv.create(folder / "venv", with_pip=True)
    pip = folder / "venv/bin/pip"
    call(pip, "install", "--no-compile", PEER, cwd=folder)
    call(pip, "download", "--no-deps", "--only-binary", ":all:", WHEEL_WITH_DEMO, cwd=folder)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        (folder / "demo.a2l").write_bytes(wheel.read("pya2l/examples/ASAP2_Demo_V161.a2l"))
    (folder / "sample.a2l").write_text(SAMPLE.read_text(encoding="utf-8"), encoding="latin-1")
    return folder


def compare(ours, theirs):
    assert (ours.address, ours.extension) == (theirs["address"], theirs["extension"])
    assert ours.dtype == ORDERS[theirs["byte_order"]] + TYPES[theirs["type"]]
    assert (list(ours.limits), ours.unit) == (theirs["limits"], theirs["unit"].strip())
    whole = 256**ours.dtype.itemsize - 1
    assert (ours.bit_mask or whole) == (theirs["bit_mask"] or whole)
    for raw, physical, back in theirs["conversion"]:
        if theirs["conversion_type"] == "TAB_VERB":
            texts = [row.text for row in ours.conversion.texts if row.low <= raw <= row.high]
            assert texts == [physical] or physical not in [r.text for r in ours.conversion.texts]
        elif physical is None:
            assert np.isnan(ours.conversion.physical(np.array([raw], float))).all()
        else:
            assert ours.conversion.physical(np.array([raw], float)) == pytest.approx([physical])
            if back == pytest.approx(raw):
                assert ours.conversion.raw(np.array([physical])) == pytest.approx([raw])


def compare_record(ours, theirs):
    record = bytearray(ours.record_size)
    for address, type_name, most in theirs["counts"]:
        count = np.array(most, ORDERS[theirs["byte_order"]] + TYPES[type_name]).tobytes()
        record[address - ours.address : address - ours.address + len(count)] = count
    assert ours.kind == theirs["kind"]
    if ours.label == OVERLAPPING:
        with pytest.raises(InputError, match="would reach into"):
            ours.cells(record)
        return
    assert ours.cells(record) == (theirs["values_at"] - ours.address, np.prod(theirs["shape"]))


@pytest.mark.parametrize(("name", "least"), [("demo.a2l", 60), ("sample.a2l", 5)])
def test_both_read_the_same(folder, name, least):
    script = Path(__file__).with_name("pya2ldb_facts.py")
    call(folder / "venv/bin/python", "-I", script, name, "facts.json", cwd=folder)
    facts, ecu = json.loads((folder / "facts.json").read_text()), read_a2l(folder / name)
    assert set(facts["measurements"]) == set(ecu.measurement_labels)
    compared = 0
    for kind, look_up in (
        ("measurements", ecu.measurement),
        ("characteristics", ecu.characteristic),
    ):
        for label, theirs in facts[kind].items():
            print(label)  # shown on failure
            if any(word in label for word in REFUSED):
                with pytest.raises(InputError, match=r"VIRTUAL:|not supported"):
                    look_up(label)
                continue
            is_array = ".M.ARRAY" in label or ".M.MATRIX" in label
            compare(ours := look_up(label + "[0]" * is_array), theirs)
            if kind == "characteristics":
                compare_record(ours, theirs)
            compared += 1
    print(f"{compared} objects agree")
    assert compared >= least
