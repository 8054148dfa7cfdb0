"""Proofs by the real daemon, against a real mosquitto."""

import json
from types import SimpleNamespace

import jsonschema

from mixid.cli import main
from mixid.remote.messages import topic_of
from mixid.results.folders import state_folder
from mixid.settings import load_settings
from mixid.simulator.bench import VirtualBench
from mixid_drivers.store import Outcome, Store
from tests.support.broker import wait_for
from tests.support.cell import (
    ATTEMPTS,
    DaemonThread,
    daemon_process,
    engine_running,
    write_settings,
)
from tests.support.parts import ROOT
from tests.support.proof import QUICK_POINT, true_results


def with_results(tmp_path, broker):
    """A bench whose store has the run `here`, and after it one from another point."""
    config = write_settings(tmp_path, broker.port, sim=QUICK_POINT)
    settings = load_settings(config)
    truth = true_results(SimpleNamespace(settings=settings, bench=VirtualBench(settings)))
    store = Store(state_folder(settings))
    for run_id, load_pct in [("here", QUICK_POINT["load_pct"]), ("elsewhere", 60)]:
        results = [
            r.model_copy(
                update={"id": f"{run_id}-{r.bank}", "run_id": run_id, "load_pct": load_pct}
            )
            for r in truth
        ]
        store.close_run(run_id, [Outcome(r.id, topic_of(r), r.model_dump_json()) for r in results])
        store.mark_delivered([result.id for result in results])
    store.close()
    return config, settings


def test_the_latest_run_at_this_point_is_proved_and_kept(tmp_path, broker, listener, capsys):
    config, settings = with_results(tmp_path, broker)

    def mixid(*arguments):
        return main([*arguments, "--config", str(config)]), *capsys.readouterr()

    with engine_running(settings) as bench, DaemonThread(settings):
        listener.wait_ready()
        for run_id, words in [("nonesuch", "No identification has"), ("elsewhere", "60% load")]:
            status, _, errors = mixid("prove", run_id)
            assert (status, bench.commands) == (1, [])
            assert words in errors
        mixid("results", "--exclude", "here", "--reason", "a leak")
        assert "That run is excluded (a leak)" in mixid("prove", "here")[2]
        assert (mixid("prove")[0], bench.commands) == (1, [])
        mixid("results", "--include", "here")
        for _ in range(ATTEMPTS):
            status, output, _ = mixid("prove", "--keep", "--json")
            if output and '"aborted"' not in output:
                break
        assert not bench.overridden
    proof = json.loads(output)
    assert (status, proof["status"], proof["in_ecu"]) == (0, "better", "new"), proof
    assert [bank["result_id"] for bank in proof["banks"]] == ["here-1", "here-2"]
    assert proof["id"].startswith(proof["time"].replace("-", "").replace(":", ""))
    assert wait_for(lambda: listener.heard("proof"))[-1] == proof
    jsonschema.validate(proof, json.loads((ROOT / "docs/schemas/proof.json").read_text()))
    assert listener.heard("result", "failure") == []
    assert mixid("results", "--proofs")[1].endswith(output)
    assert proof["id"] not in mixid("results")[1]


def test_abort_sigterm_and_a_kill_each_give_one_outcome(tmp_path, broker, listener):
    config, _ = with_results(tmp_path, broker)

    def prove(command_id):
        listener.wait_ready()
        reply = listener.ask({"id": command_id, "action": "prove", "run_id": "here"})
        assert reply["accepted"], reply
        listener.wait_state("proving")

    with daemon_process(config):
        prove("killed")
    listener.wait_state("offline")
    with daemon_process(config) as process:
        prove("by a command")
        assert listener.ask({"id": "a", "action": "abort"})["accepted"]
        prove("SIGTERM")
        process.terminate()
        process.join(60)
    listener.wait_state("offline")
    proofs = {json.dumps(proof) for proof in listener.heard("proof")}
    ends = sorted((p["command_id"], p["status"], p["in_ecu"]) for p in map(json.loads, proofs))
    assert ends == [
        ("SIGTERM", "aborted", "old"),
        ("by a command", "aborted", "old"),
        ("killed", "aborted", "unknown"),
    ]
    assert all(proof["command_id"] in proof["reason"] for proof in listener.heard("proof"))
