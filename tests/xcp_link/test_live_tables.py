"""From stored results to kept tables and back, by the real daemon and a real broker."""

import json
from types import SimpleNamespace

import jsonschema

from mixid.remote.messages import topic_of
from mixid.results.result import SetPoint
from mixid_drivers.store import Outcome, Store
from tests.support.broker import wait_for
from tests.support.cell import DaemonThread, mixid
from tests.support.parts import ROOT
from tests.support.proof import QUICK_POINT, true_results
from tests.support.table_bench import table_sections
from tests.support.xcp_cell import XcpCell


def test_a_campaign_proves_and_keeps_and_apply_takes_that_back(tmp_path, broker, listener, capsys):
    cell = XcpCell(tmp_path, broker.port, **table_sections("x-tau", campaign={"settle_s": 0.5}))
    origin = {"run_id": "here", "command_id": "map", "set_point": SetPoint(**QUICK_POINT)}
    truth = true_results(SimpleNamespace(settings=cell.settings, bench=cell.ecu.bench))
    results = [each.model_copy(update=origin) for each in truth]
    store = Store(cell.folder)
    store.close_run("here", [Outcome(r.id, topic_of(r), r.model_dump_json()) for r in results])
    store.close()

    with cell.serving(), DaemonThread(cell.settings):
        listener.wait_ready()
        status, _, errors = mixid(capsys, cell.config, "campaign", "--prove", "--points", "2500@60")
        assert (status, "No run has converged at 2500 rpm and 60% load" in errors) == (1, True)

        status, output, errors = mixid(capsys, cell.config, "campaign", "--prove", "--keep")
        assert status == 0, (output, errors)
        assert "1 of 1 points proved, 1 better. The ECU keeps the new tables." in errors
        assert [line.split()[-1] for line in output.splitlines()[-3:]] == [
            "verdict",
            *["better"] * 2,
        ]
        assert cell.ecu.calibration() != cell.original

        status, _, errors = mixid(capsys, cell.config, "apply", "--undo")
        assert status == 0, errors
        assert cell.is_restored
        heard = len(listener.heard("status"))
        wait_for(lambda: any(it["state"] == "idle" for it in listener.heard("status")[heard:]))

    proof = listener.heard("proof")[-1]
    assert (proof["in_ecu"], proof["set_point"]) == ("new", QUICK_POINT)
    jsonschema.validate(proof, json.loads((ROOT / "docs/schemas/proof.json").read_text()))
    stored = mixid(capsys, cell.config, "results", "--proofs", "--campaign", proof["command_id"])
    assert json.loads(stored[1].splitlines()[-1]) == proof
