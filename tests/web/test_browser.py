"""Each view in a real browser, against the real daemon and broker. All share one bench."""

import contextlib
import json
import os
import re
import signal
import tomllib
import zipfile
from pathlib import Path

import psutil
import pytest
from playwright.sync_api import expect

from mixid.cli import main
from mixid.remote.archive import StoredArchive
from mixid.remote.messages import Status
from mixid.results.folders import state_folder
from mixid.results.proof import Proof
from mixid.settings import load_settings
from tests.support.broker import Listener, Mosquitto, free_port, wait_for
from tests.support.cell import child_process, outcomes, start_override, write_settings
from tests.support.described_tables import A2L, DCM, SETTINGS
from tests.support.results import converged, failed, saved, truth
from tests.web.served import Served, chromium, run_test_cell, store

PATIENCE_MS = 60_000
MARKUP = '<img src=x onerror="document.title=1"> & </title><script>λ'
TRACES = {"step_s": 1, "measured": [1.0, 1.04, 0.96], "modelled": [1.0, 1.02, 0.97]}
TRACES |= {"cylinder_air_flow_kg_h": [100, 110, 90], "history_time_s": [], "history": {}}
expect.set_options(PATIENCE_MS)


def of(campaign, day, make, speed, load, **keys):
    run_id = f"{campaign}-{speed}-{load}"
    keys |= {"id": f"{run_id}-1", "run_id": run_id, "command_id": campaign}
    keys |= {"set_point": {"speed_rpm": speed, "load_pct": load}}
    return make(speed, load, time=f"2026-03-{day}T12:00:00Z", **keys)


GRID = [(speed, load) for speed in (1500, 2000) for load in (35, 50)]
BEFORE = [of("before", 10, converged, *point, traces=TRACES) for point in GRID]
BEFORE.append(of("before", 10, failed, 3000, 50, comment=MARKUP))
AFTER = [
    of("after", 20, converged, *point, values={"t_d": truth(*point)["t_d"] + 0.02})
    for point in GRID
]
ATTEMPT = {"measured": {"peak_pct": 3, "rms_pct": 1}, "noise_pct": 0.1}
PROOF = Proof(
    **{"id": "proof-1", "command_id": "proving", "source": "can0", "status": "no_clear_change"},
    **{"keep": False, "in_ecu": "old", "hold_s": 1, "steps": 8, "speed_rpm": 1500, "load_pct": 35},
    banks=[
        {"bank": 1, "result_id": AFTER[0].id, "inverse_is_stable": True}
        | {"old": ATTEMPT, "new": ATTEMPT}
    ],
)


class Bench:
    """Its daemon is started again if a test has killed it."""

    def __init__(self, folder, stack):
        self.folder, self._stack, self.daemon = folder, stack, None
        self.broker = stack.enter_context(Mosquitto(folder))
        self.listener = stack.enter_context(Listener(self.broker.port))
        (folder / "ecu.a2l").write_text(A2L, encoding="utf-8")
        (folder / "base.dcm").write_text(DCM, encoding="utf-8")
        self.config = write_settings(
            folder,
            self.broker.port,
            web={"allow_start": True},
            campaign={"settle_s": 0.5},
            sim={"model": "basic", "noise": 0.1},
            estimator={"model": "basic"},
            procedure={"min_excitation_s": 6, "max_excitation_s": 6},
            calibration=tomllib.loads(SETTINGS)["calibration"],
        )
        store(self.config, [*BEFORE, *AFTER, PROOF])
        self.server = stack.enter_context(Served(self.config))

    def be_ready(self):
        if not (self.daemon and self.daemon.is_alive()):
            self.daemon = self._stack.enter_context(child_process(run_test_cell, self.config))
        self.listener.wait_ready()


@pytest.fixture(scope="module")
def shared_bench(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Bench(tmp_path_factory.mktemp("bench"), stack)


@pytest.fixture
def bench(shared_bench):
    shared_bench.be_ready()
    return shared_bench


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    """No test may break the content security policy, or load anything from another host."""
    with browser.new_context(viewport={"width": 1280, "height": 720}) as context:
        page, flaws = context.new_page(), []
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", flaws.append)
        page.on("console", lambda it: "Security Policy" in it.text and flaws.append(it.text))
        page.on("request", lambda it: "//127.0.0.1:" in it.url or flaws.append(it.url))
        yield page
        assert flaws == []


def press(page, name):
    """By keyboard."""
    page.get_by_role("button", name=name).press("Enter")


def test_a_run_is_confirmed_watched_and_seen_to_its_verdict(bench, page):
    page.goto(bench.server.url)
    expect(page.locator("#obstacles")).to_contain_text("Ready for a run")
    tiles = page.locator(".tiles dd")
    speed, load, *lambdas = (float(text.split()[0]) for text in tiles.all_inner_texts())
    assert (speed, load, lambdas) == (
        pytest.approx(2000, abs=40),
        pytest.approx(50, abs=3),
        pytest.approx([1, 1], abs=0.05),
    )
    commands = len(bench.listener.heard("command"))
    press(page, "Identify this point")
    expect(page.locator("main")).to_contain_text("This moves the engine")
    assert len(bench.listener.heard("command")) == commands
    press(page, "Yes")

    expect(page.locator(".steps [aria-current]")).to_contain_text("Excite")
    expect(tiles.nth(2)).not_to_have_text(re.compile(r"^(0\.9[89]|1\.0[01]|–)"))
    expect(page.locator("#estimates h2")).to_contain_text("Estimates")
    expect(page.locator(".closing .error")).to_have_count(14)
    run_id = bench.listener.status()["run_id"]
    result = outcomes(bench.listener, run_id)[0]
    expect(page.locator("#verdicts li")).to_have_count(2)
    dead_time = result["parameters"]["t_d"]
    row = page.locator(".closing tr", has_text="td (ms)")
    expect(row).to_contain_text(f"{1000 * dead_time['value']:.1f}± {1000 * dead_time['std']:.1f}")
    words = row.get_by_role("img").first.get_attribute("aria-label")
    assert (words == "determined") == dead_time["determined"]
    page.locator("#verdicts a").first.click()
    expect(page.get_by_role("img", name="Lambda over time")).to_have_count(2)


def test_a_campaign_is_set_up_fills_its_map_and_is_paused_resumed_and_aborted(bench, page):
    page.goto(f"{bench.server.url}/campaign")
    page.get_by_label("Speeds").fill("9000")
    expect(page.locator("output")).to_contain_text("outside the 500 to 7000 rpm")
    page.get_by_label("Loads").fill("40:50:5")
    page.get_by_label("Speeds").fill("2000")
    expect(page.locator("output")).to_have_text("3 points, about 1 min")
    page.get_by_label("Comment").fill(MARKUP)
    press(page, "Start the campaign")
    expect(page.locator(".confirm")).to_contain_text(MARKUP)
    press(page, "Yes")
    expect(page.locator(".route .turn")).to_have_count(1)
    expect(page.locator(".route td")).to_have_count(3)
    expect(page.locator(".route td a").nth(1)).to_have_text(re.compile(r"✓ \d|✕"))

    press(page, "Pause")
    expect(page.locator("#progress")).to_contain_text("Paused")
    assert bench.listener.status()["campaign"]["state"] == "paused"
    assert bench.listener.heard("result", "failure")[-1]["comment"] == MARKUP
    bench.listener.wait_state("idle")
    press(page, "Resume")
    press(page, "Yes")
    expect(page.locator("#progress")).to_contain_text("Running")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#answer")).to_contain_text("Aborted")
    expect(page.locator("#progress")).to_contain_text("Aborted")


def test_abort_works_with_the_broker_away_and_the_page_comes_back_with_it(bench, page):
    page.goto(bench.server.url)
    run_id = start_override(bench.listener)
    expect(page.locator("#state")).to_contain_text("▶")
    bench.broker.kill()
    try:
        expect(page.locator("#alarm")).to_contain_text("Stop the engine: no broker")
        expect(page.locator(".tiles dd")).to_have_text(["–"] * 4)
        press(page, "Abort")
        expect(page.locator("#answer")).to_have_text("Aborted. The ECU is released.")
        expect(page.locator("#alarm strong")).to_have_text("▲ No broker")
    finally:
        bench.broker.start()
    expect(page.locator("#alarm")).to_be_empty()
    expect(page.locator(".tiles dd").first).to_contain_text("rpm")
    assert "aborted by a command" in outcomes(bench.listener, run_id)[0]["reason"]


def test_results_are_filtered_read_commented_excluded_and_compared(shared_bench, page):
    archive = StoredArchive(state_folder(load_settings(shared_bench.config)))
    rows = page.locator(".listing tbody tr")
    page.goto(f"{shared_bench.server.url}/results")
    page.get_by_label("From").fill("2026-03-09")
    page.get_by_label("To", exact=True).fill("2026-03-11")
    press(page, "Filter")
    expect(rows).to_have_count(len(BEFORE))
    page.get_by_label("Verdict").select_option("failed")
    press(page, "Filter")
    expect(rows).to_have_count(1)
    expect(rows).to_contain_text(MARKUP)
    rows.get_by_role("link").click()
    expect(page.locator(".verdict")).to_contain_text("Purge stayed on")
    expect(page.get_by_label("Comment")).to_have_value(MARKUP)

    page.goto(f"{shared_bench.server.url}/results?campaign=before&speed=2000&load=50")
    rows.get_by_role("link").click()
    expect(page.locator(".chart .model")).to_have_count(1)
    page.get_by_label("Comment").fill("Ω second look")
    press(page, "Save")
    expect(page.locator(".run")).to_contain_text("Ω second look")
    page.get_by_label("Reason to exclude").fill(MARKUP)
    press(page, "Exclude")
    expect(page.locator(".problem")).to_contain_text(MARKUP)
    (run,) = archive.run("before-2000-50").results
    assert (run.comment, run.excluded) == ("Ω second look", MARKUP)
    press(page, "Include again")
    expect(page.get_by_label("Reason to exclude")).to_be_visible()
    assert archive.run("before-2000-50").results[0].excluded is None

    page.get_by_role("link", name="Results").click()
    page.locator("[name=a]").select_option("before")
    page.locator("[name=b]").select_option("after")
    press(page, "Compare")
    expect(page.locator(".paper")).to_contain_text("They differ")
    assert page.locator("img").count() == 0


def downloaded(page, name):
    with page.expect_download() as download:
        page.get_by_role("link", name=name).click()
    return Path(download.value.path())


def test_the_calibration_holds_up_no_abort_and_its_files_are_the_commands(bench, page, tmp_path):
    """The fit's process is stopped for as long as the test likes."""
    server = psutil.Process(bench.server.process.pid)
    earlier = server.children()
    bench.server.ask("/calibration?campaign=after")
    (fit,) = wait_for(lambda: set(server.children()) - set(earlier), "the fit's process")
    wait_for(lambda: "-c" in fit.cmdline(), "its start")
    fit.suspend()
    try:
        page.goto(f"{bench.server.url}/calibration?campaign=after")
        start_override(bench.listener)
        expect(page.locator("#state")).to_contain_text("▶")
        press(page, "Abort")
        expect(page.locator("#answer")).to_have_text("Aborted. The ECU is released.")
        expect(page.locator(".pending")).to_be_visible()
    finally:
        fit.resume()
    expect(page.locator(".ecu-table")).to_have_count(3)
    expect(page.locator("#proofs")).to_contain_text("No clear change")
    expect(page.locator("td.reached").first).not_to_have_css("background-color", "rgba(0, 0, 0, 0)")

    results, dcm = saved(tmp_path / "after.jsonl", AFTER), tmp_path / "after.dcm"
    assert main(["export", results, "--config", str(bench.config), "-o", str(dcm)]) == 0
    assert downloaded(page, "DCM").read_bytes() == dcm.read_bytes()
    assert "Before and after" in downloaded(page, "Report").read_text("utf-8")
    with zipfile.ZipFile(downloaded(page, "Bundle")) as bundle:
        lines = b"".join(bundle.read(it) for it in bundle.namelist() if it.endswith(".jsonl"))
    assert {json.loads(line)["id"] for line in lines.splitlines()} == {
        each.id for each in (*AFTER, PROOF)
    }


def test_every_view_fits_a_tablet_and_keeps_abort_in_sight(shared_bench, page):
    page.set_viewport_size({"width": 768, "height": 1024})
    for path in ("/", "/campaign", "/results", "/run?id=before-1500-35"):
        page.goto(shared_bench.server.url + path)
        expect(page.locator(".pending")).to_have_count(0)
        assert page.locator("html").evaluate("it => it.scrollWidth") <= 768, path
        page.keyboard.press("End")
        expect(page.locator("#abort")).to_be_in_viewport(ratio=1)


def test_a_silent_or_dead_daemon_and_its_alarms_show_on_every_view(bench, page):
    page.goto(f"{bench.server.url}/results")
    alarm = page.locator("#alarm")
    start_override(bench.listener)
    expect(page.locator("#state")).to_contain_text("▶")
    os.kill(bench.daemon.pid, signal.SIGSTOP)
    expect(alarm).to_contain_text("Stop the engine")
    bench.daemon.kill()
    bench.daemon.join()
    expect(alarm).to_contain_text("Stop the engine: no daemon")
    expect(page).to_have_title(re.compile("^⚠ Stop the engine"))
    assert alarm.bounding_box()["height"] > 720 / 8
    press(page, "Abort")
    expect(page.locator("#answer")).to_contain_text("NOT ABORTED")

    for status, words in [
        (Status(state="no_bus", ecu_unattended=True), "Stop the engine: ECU unattended"),
        (Status(state="fault"), "Fault"),
        (Status(state="idle", obstacle=MARKUP), None),
    ]:
        bench.listener.publish(status.model_dump_json(), topic="status")
        expect(alarm).to_contain_text(words) if words else expect(alarm).to_be_empty()
    page.goto(bench.server.url)
    expect(alarm).to_contain_text("Stale data")
    bench.listener.publish(status.model_dump_json(), topic="status")
    expect(page.locator("#obstacles")).to_have_text(f"✕ No run can start. {MARKUP}")
    bench.listener.publish('{"state": "offline"}', topic="status")
    wait_for(lambda: bench.listener.status()["state"] == "offline")


def test_files_are_shown_with_no_broker_and_a_lost_server_is_found_again(page, tmp_path):
    files = [saved(tmp_path / "a.jsonl", BEFORE), saved(tmp_path / "b.jsonl", AFTER)]
    with Served(write_settings(tmp_path, free_port()), *files) as server:
        page.goto(f"{server.url}/campaign")
        expect(page.locator("#alarm")).to_contain_text("No broker")
        expect(page.locator(".route td a")).to_have_text(
            [f"✓ {1000 * AFTER[i].parameters.t_d.value:.1f}" for i in (1, 3, 0, 2)]
        )
        expect(page.get_by_role("button", name="Start")).to_have_count(0)
        server.stop()
        expect(page.locator("#lost")).to_be_visible()
        press(page, "Abort")
        expect(page.locator("#answer")).to_contain_text("NO ANSWER")
        server.start()
        expect(page.locator("#lost")).to_be_hidden()
        page.get_by_role("link", name="Calibration").click()
        expect(page.locator(".paper")).to_contain_text("8 of 9 results")
        assert "KENNFELD" in downloaded(page, "DCM").read_text("utf-8")
