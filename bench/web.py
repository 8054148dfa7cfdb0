"""The web page: how soon its views open on a full store, and what open pages cost the daemon.

Run a part alone with `python -m bench.web views` or `python -m bench.web timing`.
"""

import contextlib
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import psutil

from bench.scoring import print_table
from mixid import replay
from mixid.results.folders import state_folder
from mixid.results.result import Result, SetPoint
from mixid.settings import load_settings
from mixid_drivers.store import FILE_NAME, stored_payloads
from tests.support.broker import Listener, Mosquitto, free_port
from tests.support.cell import outcomes, start_run, write_settings
from tests.support.parts import ROOT
from tests.web.served import Served, chromium, store

RESULTS, LIMIT_S, TRIES = 10_000, 1.0, 3
GRID = list(itertools.product(range(1500, 4000, 500), range(20, 70, 10)))
OPEN_PAGES = ("/", "/", "/campaign", "/campaign", "/results")
ROUNDS, EXCITATION_S = 3, 10
NICENESS = 10
"""Server and browser run this far below the daemon, as they do below its systemd unit."""


def main() -> None:
    for name in sys.argv[1:] or ("views", "timing"):
        {"views": views, "timing": timing}[name]()


def _results():
    """Campaigns of copies of one whole result per bank, with its curves."""
    banks = replay(ROOT / "tests/data/v6_2000_50.log.gz")
    for number in range(RESULTS // len(banks)):
        speed_rpm, load_pct = GRID[number % len(GRID)]
        began = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(minutes=number)
        point = {"speed_rpm": float(speed_rpm), "load_pct": float(load_pct)}
        keys = point | {"set_point": SetPoint(**point), "time": began.isoformat()}
        keys |= {"run_id": f"run{number}", "command_id": f"map-{number // len(GRID)}"}
        yield from (it.model_copy(update=keys | {"id": f"run{number}-{it.bank}"}) for it in banks)


def views():
    shown = {
        "Bench": ("/", ".tiles"),
        "Campaign, with its map": ("/campaign", ".route"),
        "Results": ("/results", ".listing"),
        "Results of one campaign": ("/results?campaign=map-7", ".listing"),
        "One run": ("/run?id=run17", ".chart"),
        "Calibration, as its work begins": ("/calibration", ".paper"),
    }
    with tempfile.TemporaryDirectory() as folder:
        config = write_settings(Path(folder), free_port())
        store(config, _results())
        start_s = time.monotonic()
        for payload in stored_payloads(state_folder(load_settings(config))):
            Result.model_validate_json(payload)
        peer_s = time.monotonic() - start_s
        database = state_folder(load_settings(config)) / FILE_NAME
        with Served(config) as server, chromium() as browser:
            page, rows = browser.new_page(), []
            page.goto(server.url)  # Chromium's own start is not the page's

            def opening_s(path, selector, is_changed):
                if is_changed:
                    os.utime(database, (0, time.time() - 60))
                start_s = time.monotonic()
                page.goto(server.url + path)
                page.wait_for_function("it => document.querySelector(it)", arg=selector)
                return time.monotonic() - start_s

            for name, view in shown.items():
                changed_s, same_s = (
                    statistics.median(opening_s(*view, is_changed) for _ in range(TRIES))
                    for is_changed in (True, False)
                )
                verdict = "yes" if max(changed_s, same_s) <= LIMIT_S else "NO"
                times = [f"{same_s:.2f} s", f"{changed_s:.2f} s"]
                rows.append([name, *times, verdict, f"{changed_s / peer_s:.2f}"])
    print(
        f"From the request until Chromium shows the view, with {RESULTS:,} stored results, as the"
    )
    print(f"median of {TRIES}. The peer only reads and parses each result, in {peer_s:.1f} s.\n")
    header = ["View", "Store as before", "Store changed", f"Within {LIMIT_S:g} s", "Ratio to peer"]
    print_table(header, rows)


def timing():
    """Runs with pages and without take turns, so that other load falls on both alike."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(Mosquitto(folder))
        listener = stack.enter_context(Listener(broker.port))
        length = {"min_excitation_s": EXCITATION_S, "max_excitation_s": EXCITATION_S}
        config = write_settings(folder, broker.port, procedure=length)
        command = [sys.executable, "-m", "tests.support.cell", config]
        daemon = stack.enter_context(subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL))
        stack.callback(daemon.terminate)
        os.nice(NICENESS)
        server, browser = stack.enter_context(Served(config)), stack.enter_context(chromium())
        spans, spent_s, watched_s = [], 0.0, 0.0
        for paths in ((), OPEN_PAGES) * ROUNDS:
            with browser.new_context() as context:
                for path in paths:
                    context.new_page().goto(server.url + path)
                start_s, before_s = time.time(), _cpu_s(server)
                result = outcomes(listener, start_run(listener))[0]
                assert result["status"] != "aborted", result["reason"]
                spans.append((bool(paths), start_s, time.time()))
                if paths:
                    spent_s += _cpu_s(server) - before_s
                    watched_s += time.time() - start_s
        daemon.terminate()
        daemon.wait()
        commands = np.array(json.loads(config.with_suffix(".json").read_text()))
    times_s = commands[commands[:, 1] > 0, 0]
    gaps_ms = {False: [], True: []}
    for has_pages, start_s, end_s in spans:
        gaps_ms[has_pages].append(1e3 * np.diff(times_s[(times_s > start_s) & (times_s < end_s)]))
    rows = []
    for name, percent in (("Median", 50), ("99th percentile", 99), ("Longest", 100)):
        none, five = (np.percentile(np.concatenate(gaps_ms[it]), percent) for it in (False, True))
        each = [np.percentile(run, percent) for run in gaps_ms[False]]
        rows.append([name, f"{five:.1f} ms", f"{none:.1f} ms", f"{five / none:.2f}"])
        rows[-1].append(f"{min(each):.1f} to {max(each):.1f} ms")
    print(
        f"The gaps between the daemon's commands in {ROUNDS} runs each, with Chromium on the same"
    )
    print(f"computer. With the pages open, the server takes {spent_s / watched_s:.0%} of a core.\n")
    header = ["Gap", f"{len(OPEN_PAGES)} pages", "No page", "Ratio", "No page, run by run"]
    print_table(header, rows)


def _cpu_s(server):
    return sum(psutil.Process(server.process.pid).cpu_times()[:2])


if __name__ == "__main__":
    main()
