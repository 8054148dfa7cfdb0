"""The real daemon and a real mosquitto, against the virtual slave on real sockets."""

import pytest

from tests.support.broker import wait_for
from tests.support.cell import (
    ATTEMPTS,
    DaemonThread,
    json_lines,
    mixid,
    nameless,
    outcomes,
    start_override,
)
from tests.support.xcp_cell import XcpCell
from tests.support.xcp_loop import SPLIT

HOOK = "import sys\nprint(bytes(byte ^ {} for byte in bytes.fromhex(sys.argv[2])).hex())"


def wait_for_problem(listener, words):
    wait_for(lambda: words in str(listener.status().get("problems")), words)


def test_a_run_over_udp_converges_and_replays_to_the_same_result(
    tmp_path, broker, listener, capsys
):
    cell = XcpCell(tmp_path, broker.port)
    with cell.serving(), DaemonThread(cell.settings):
        for _ in range(ATTEMPTS):
            listener.wait_ready()
            status, output, _ = mixid(capsys, cell.config, "identify", "--json")
            if output and '"aborted"' not in output:
                break
        listener.wait_ready()
        assert cell.is_restored
        refused, _, reason = mixid(capsys, cell.config, "prove")
        assert (refused, "Name them in [calibration]" in reason) == (1, True), reason

    results = json_lines(output)
    assert (status, [r["status"] for r in results]) == (0, ["converged"] * 2), output
    for result in results:
        truth, found = cell.ecu.bench.truth(result["bank"]), result["parameters"]
        assert found["tau_s"]["value"] == pytest.approx(truth["tau_s"], rel=0.07)
        assert found["t_d"]["value"] == pytest.approx(truth["t_d"], abs=0.006)

    recording = cell.folder / "recordings" / f"{results[0]['run_id']}.csv"
    status, output, _ = mixid(capsys, cell.config, "replay", str(recording), "--json")
    assert (status, nameless(json_lines(output))) == (0, nameless(results))


def test_sigterm_restores_and_publishes_before_the_exit(tmp_path, broker, listener):
    cell = XcpCell(tmp_path, broker.port)
    with cell.serving(), cell.daemon_process() as daemon:
        run_id = start_override(listener)
        assert cell.ecu.is_overridden
        daemon.terminate()
        daemon.join(60)
        assert (daemon.exitcode, cell.is_restored) == (0, True)
    assert ["SIGTERM" in result["reason"] for result in outcomes(listener, run_id)] == [True] * 2


def test_a_locked_ecu_on_tcp_opens_to_a_working_hook_and_again_after_a_restart(
    tmp_path, broker, listener
):
    (hook := tmp_path / "key.py").write_text("raise SystemExit('no licence')")
    xcp = {"transport": "tcp", "key_hook": str(hook)}
    cell = XcpCell(tmp_path, broker.port, xcp=xcp, sim={"xcp": {"locked": True}})
    with cell.daemon_process() as daemon:
        with cell.serving():
            wait_for_problem(listener, "did not print a key in hex (no licence)")
            hook.write_text(HOOK.format(0x11))
            wait_for_problem(listener, "the key")
            assert not listener.ask({"id": "locked", "action": "identify"})["accepted"]
            hook.write_text(HOOK.format(0x5A))
            wait_for(lambda: listener.status().get("speed_rpm"), "the engine")
        wait_for_problem(listener, str(cell.settings.xcp.port))
        cell.ecu.reset()
        with cell.serving():
            start_override(listener)
            daemon.kill()
            daemon.join()
            assert cell.ecu.is_overridden
            assert cell.release().returncode == 0
    assert cell.is_restored


def test_xcp_shares_one_can_bus_with_a_lambda_meter_and_a_pedal(tmp_path, broker, listener):
    cell = XcpCell(
        tmp_path,
        broker.port,
        can={"interface": "virtual"},
        xcp=SPLIT["xcp"] | {"transport": "can"},
        mapping=SPLIT["mapping"],
        procedure={"min_excitation_s": 4, "max_excitation_s": 12},
    )
    with cell.serving(), DaemonThread(cell.settings):
        for _ in range(ATTEMPTS):
            results = outcomes(listener, start_override(listener))
            if results[0]["status"] != "aborted":
                break
        listener.wait_ready()
        assert cell.is_restored and not cell.ecu.bench.overridden
    for result in results:
        assert result["status"] != "aborted", result["reason"]
        truth = cell.ecu.bench.truth(result["bank"])
        assert result["parameters"]["t_d"]["value"] == pytest.approx(truth["t_d"], abs=0.01)
