"""`mixid demo --calibrate`, in real time."""

import subprocess
import sys

from mixid.settings import Settings
from mixid.simulator.xcp.a2l import write_a2l
from mixid.simulator.xcp.mapping import calibration_for
from tests.calibration.test_export_tables import shapes_by_a2ltool, shapes_by_dcmreader


def test_one_command_gives_a_proven_dcm_in_the_shapes_of_the_a2l(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = [sys.executable, "-m", "mixid", "demo", "--calibrate", "--points", "2500@40"]
    demo = subprocess.run(command, capture_output=True, text=True, timeout=280)
    assert demo.returncode == 0, demo.stdout + demo.stderr
    assert "1 of 1 points proved, 1 better" in demo.stderr
    assert 'id="proofs"' in (tmp_path / "mixid-demo.html").read_text(encoding="utf-8")

    a2l = tmp_path / "ecu.a2l"
    write_a2l(Settings(xcp={"a2l": a2l}, sim={"xcp": {"strategy": "x-tau"}}))
    described, labels = shapes_by_a2ltool(a2l), calibration_for("x-tau")["labels"].values()
    assert shapes_by_dcmreader("mixid-demo.dcm") == {label: described[label] for label in labels}
