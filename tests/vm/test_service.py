"""The shipped unit under a real systemd, on a real vcan0.

A start is slow in the emulator, so the tests share one daemon and run in this order.
"""

import compileall
import json
import os
import subprocess
import sys
from pathlib import Path

import can
import pytest

from mixid.settings import load_settings
from mixid.simulator.bench import VirtualBench
from mixid_drivers.can.frame import Frame
from tests.simulator.bus import decode
from tests.support.parts import ROOT, program
from tests.vm.cell import MIXID, PORTABLE_KERNELS, UNITS, Cell
from tests.vm.machine import open_machine, python_folders

pytestmark = [pytest.mark.vm, pytest.mark.timeout(1200)]


@pytest.fixture(scope="module")
def host_environment(tmp_path_factory):
    kernels = tmp_path_factory.mktemp("kernels")
    return os.environ | PORTABLE_KERNELS | {"NUMBA_CACHE_DIR": str(kernels)}


@pytest.fixture(scope="module")
def installed(tmp_path_factory, host_environment):
    for name in "candump", "mosquitto", "mosquitto_pub", "ip", "useradd":
        program(name)
    for sources in "service", "drivers", "dbc":
        compileall.compile_dir(ROOT / sources, quiet=1)
    # The kernels are compiled before the guest starts, as it takes a core even while it waits.
    compile_kernels = [sys.executable, "-c", "import mixid.daemon.service"]
    subprocess.run(compile_kernels, env=host_environment, check=True)
    with open_machine(tmp_path_factory.mktemp("machine")) as machine:
        cell = Cell(machine)
        try:
            cell.install(host_environment["NUMBA_CACHE_DIR"])
            yield cell
        finally:
            if not cell.is_guest:
                cell.remove()


@pytest.fixture
def cell(installed, request):
    failed_before = request.session.testsfailed
    yield installed
    if request.session.testsfailed > failed_before:
        print(installed.journal("*"), (installed.folder / "heard.txt").read_text()[-3000:])


def signals_in(log):
    with can.LogReader(log) as reader:
        return decode(Frame(m.timestamp, m.arbitration_id, bytes(m.data)) for m in reader)


def wait_for_override(cell, run_id):
    phases = ("settling", "air", "fuel")
    cell.wait_for_message(["progress"], lambda m: m["run_id"] == run_id and m["phase"] in phases)


def test_it_starts_with_no_bus_and_no_broker_and_says_so(cell):
    assert cell.run("cat /proc/1/comm") == "systemd\n"
    cell.run(f"systemctl start {cell.name}")
    cell.wait_until("StatusText", "^no_bus.*127.0.0.1")
    assert "vcan0" in cell.show("StatusText")
    warnings = cell.run(f"journalctl -p warning -o cat -t {cell.name}")
    assert "vcan0" in warnings
    compiled_here = cell.run(f"find /var/cache/{cell.name} -name '*.nbc' -newer /run/netns")
    assert not compiled_here, "these kernels were not compiled beforehand, which costs minutes"


def test_another_user_aborts_with_no_broker(cell):
    nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups" if cell.is_guest else ""
    abort = f"{MIXID} abort --config /run/{cell.name}/mixid.toml"
    assert "nothing to abort" in cell.run(f"ip netns exec {cell.name} {nobody} {abort}")


def test_it_has_no_privileges(cell):
    pid = cell.show("MainPID")
    assert cell.run(f"stat -c %U /proc/{pid}").strip() == cell.name
    status = cell.run(f"cat /proc/{pid}/status")
    for line in "CapBnd:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2":
        assert line in status


def test_it_finds_bus_and_broker_when_they_appear(cell):
    cell.ip("link add vcan0 up type vcan")
    cell.start_broker()
    cell.start_engine()
    status = cell.next_status(lambda status: status.get("speed_rpm"))
    assert status["speed_rpm"] == pytest.approx(2000, abs=10)


def test_an_identification_converges_and_its_capture_replays(cell, host_environment):
    with cell.capture("identification") as log:
        live = cell.outcome(cell.identify())
    assert live["status"] == "converged", live["reason"]
    assert (live["source"], cell.heard("failure")) == ("vcan0", [])
    found = {name: estimate["value"] for name, estimate in live["parameters"].items()}
    truth = VirtualBench(load_settings(cell.config)).truth(1)
    assert found["tau_s"] == pytest.approx(truth["tau_s"], rel=0.07)
    assert found["t_d"] == pytest.approx(truth["t_d"], abs=0.006)
    assert found["c"] == pytest.approx(truth["c"], abs=0.08)
    assert signals_in(log)["OverrideActive"][1][-1] == 0

    replay = [MIXID, "replay", log, "--config", cell.config, "--json"]
    replayed = json.loads(subprocess.check_output(replay, env=host_environment))
    # Not the same to the last digit: candump cuts timestamps to µs, and the daemon rounds them.
    for name, estimate in replayed["parameters"].items():
        assert estimate["value"] == pytest.approx(found[name], abs=0.1 * estimate["std"])
    assert cell.run(f"ls /var/lib/{cell.name}/vm/recordings").strip().endswith(".log")


def test_link_down_aborts_the_run_and_link_up_is_enough_to_go_on(cell):
    run_id = cell.identify()
    wait_for_override(cell, run_id)
    cell.ip("link set vcan0 down")
    cell.next_status(lambda status: any("vcan0" in problem for problem in status["problems"]))
    cell.ip("link set vcan0 up")
    outcome = cell.outcome(run_id)
    assert outcome["status"] == "aborted"
    assert "vcan0" in outcome["reason"]
    cell.next_status(lambda status: status["state"] == "idle" and not status["problems"])
    assert cell.show("NRestarts") == "0"


def test_after_kill_9_the_ecu_is_released_and_the_run_is_accounted_for(cell):
    run_id = cell.identify()
    wait_for_override(cell, run_id)
    with cell.capture("kill") as log:
        cell.run(f"kill -9 {cell.show('MainPID')}")
        cell.wait_until("ExecStopPost", "code=exited ; status=0")
    cell.stop("engine")
    signals = signals_in(log)
    sent_s, override = signals["Override"]
    last_override_s = sent_s[override == 1][-1]
    assert override[-1] == 0
    assert sent_s[override == 0][0] > last_override_s
    status_s, confirmed = signals["OverrideActive"]
    assert 0 < status_s[confirmed == 1][-1] - last_override_s < 0.15
    assert "offline" in [status["state"] for status in cell.heard("status")]

    assert cell.outcome(run_id)["status"] == "aborted"
    assert cell.show("NRestarts") == "1"


def test_the_watchdog_restarts_a_daemon_that_hangs(cell):
    assert "Watchdog timeout" not in cell.journal()
    with cell.capture("watchdog") as log:
        cell.run(f"kill -STOP {(hung := cell.show('MainPID'))}")
        cell.wait_until("NRestarts", "^2$")
    assert "Watchdog timeout" in cell.journal()
    assert set(signals_in(log)["Override"][1]) == {0}
    # The previous test shows that a restarted daemon becomes ready.
    cell.wait_until("MainPID", "^[1-9]")
    assert cell.show("MainPID") != hung
    cell.run(f"systemctl stop --no-block {cell.name}")


def test_after_kill_9_systemd_restores_an_ecu_on_xcp(cell):
    if not cell.heard("status"):  # this test runs alone
        cell.ip("link add vcan0 up type vcan")
        cell.start_broker()
    cell.run(f"systemctl stop {cell.name}")
    cell.start_xcp_engine()
    cell.run(f"systemctl start --no-block {cell.name}")
    cell.next_status(lambda status: status.get("speed_rpm"))
    (original,) = cell.memories()
    run_id = cell.identify()
    wait_for_override(cell, run_id)
    assert cell.memories()[-1] != original

    cell.run(f"kill -9 {cell.show('MainPID')}")
    cell.wait_until("ActiveState", "^failed$")
    cell.stop("engine")
    assert "The ECU is restored" in cell.journal()
    assert cell.memories()[-1] == original
    assert "originals.jsonl" not in cell.run(f"ls /var/lib/{cell.name}/vm")


def test_the_unit_names_what_hides_a_file(cell):
    """With the shipped ProtectHome, unless that would hide this Python too."""
    name, drop_in = cell.name, f"/run/systemd/system/{cell.name}.service.d/home.conf"
    if not any(Path(path).parts[1] in ("home", "root") for path in python_folders()):
        cell.run(f"mkdir -p $(dirname {drop_in}); printf '[Service]\\nProtectHome=yes' > {drop_in}")
    for setting, words in [
        ("xcp.a2l = '/home/ecu.a2l'", "ProtectHome hides /home"),
        ("storage.folder = '/tmp/results'", "PrivateTmp hides /tmp"),
    ]:
        cell.run(f"""
            systemctl stop {name}
            echo "{setting}" > /run/{name}/mixid.toml
            systemctl daemon-reload
            systemctl start {name} || true
        """)
        assert words in cell.journal()


def test_the_can_unit_sets_up_a_controller(cell):
    if not cell.is_guest:
        pytest.skip("only the guest has a CAN controller that a test may reconfigure")
    (cell.folder / "can-unit").write_bytes((UNITS / "mixid-can@.service").read_bytes())
    link = cell.run(f"""
        cp '{cell.folder}/can-unit' /etc/systemd/system/mixid-can@.service
        mkdir /etc/mixid
        echo BITRATE=500000 > /etc/mixid/can0.conf
        systemctl start mixid-can@can0
        ip -details link show can0
    """)
    for part in ",UP", "bitrate 500000", "restart-ms 100":
        assert part in link
    assert "LISTEN-ONLY" not in link

    link = cell.run("""
        echo LISTEN_ONLY=on >> /etc/mixid/can0.conf
        systemctl restart mixid-can@can0
        ip -details link show can0
    """)
    assert ",UP" in link and "LISTEN-ONLY" in link

    state = cell.run("""
        rm /etc/mixid/can0.conf
        systemctl restart mixid-can@can0 || true
        systemctl show --property Result,ExecMainStatus mixid-can@can0
    """)
    assert "Result=exit-code" in state and "ExecMainStatus=2" in state
