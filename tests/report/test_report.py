import itertools
import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from lxml import html

from mixid.cli import main
from mixid.cli.terminal import format_results
from mixid.report.page import render_report
from tests.support.parts import ROOT, program
from tests.support.results import POINTS, converged, failed, of_full_model, saved, truth

RECORDING = str(ROOT / "tests/data/v6_2000_50.log.gz")
TRACES = {
    "step_s": 1,
    "measured": [1.0, 1.04, None, 0.96, 1.0],
    "modelled": [1.0, 1.02, 1.0, 0.96, 1.01],
    "cylinder_air_flow_kg_h": [100, 110, None, 90, 100],
    "history_time_s": [2, 4],
    "history": {"tau_s": {"value": [0.21, 0.2], "std": [0.01, 0.003]}},
}
RESPONSE = {
    "frequency_hz": [0.5, 2, 8],
    "gain": [1, 0.3, 0],
    "phase_deg": [-10, -90, -200],
    "coherence": [0.99, 0.95, 0.1],
    "model_gain": [1, 0.5, 0.1],
    "model_phase_deg": [-10, -80, -250],
    "parts_at_hz": [2],
}
FAULT = "The lambda sensor is slow."
CHECKS = {
    "mean_abs_error_pct": 0.4,
    "tau_s_from_pressure_s": 0.22,
    "frequency_response": {"air": RESPONSE},
    "diagnosis": {"finding": "slow_sensor", "text": FAULT, "log_likelihood": {}, "has_fault": True},
    "warm_up": {
        "coolant_c": [20, 50, 80],
        "curves": {"oil_share": {"value": [0.1, 0.04, 0], "std": [0.01, 0.01, 0.01]}},
    },
}


def page_of(results):
    return html.fromstring(render_report(results))


def having(element, name):
    return element.find_class(name)


def figure(page, title):
    return next(f for f in page.iter("figure") if f.text_content().startswith(title))


def curve(chart, style):
    """Each stretch of a curve in the units of the axes, read off the ticks as a person would."""
    frame = chart.find(".//svg/svg")
    origin = [float(frame.get(axis)) for axis in "xy"]
    zoom = float(frame.get("width")) / float(frame.get("viewbox").split()[2])
    fits = []
    for axis, baseline in (("x", 0), ("y", 4)):
        ticks = [(float(t.get(axis)) - baseline, float(t.text)) for t in having(chart, axis)[0]]
        fits.append(np.polyfit(*zip(*ticks, strict=True), 1))
    stretches = []
    for part in having(frame, style)[0].get("d").split("M")[1:]:
        steps = np.array(re.findall(r"-?\d+", part), dtype=float).reshape(-1, 2)
        pixels = origin + zoom * steps.cumsum(axis=0)
        stretches.append(np.transpose([np.polyval(fits[i], pixels[:, i]) for i in (0, 1)]))
    return stretches


def test_curves_lie_where_their_axes_say_and_break_at_gaps():
    page = page_of([converged(2000, 50, traces=TRACES)])
    before, after = curve(figure(page, "Lambda"), "measured")
    assert [*before[:, 0], *after[:, 0]] == pytest.approx([0.5, 1.5, 3.5, 4.5], abs=0.02)
    assert [*before[:, 1], *after[:, 1]] == pytest.approx([1, 1.04, 0.96, 1], abs=0.001)
    before, after = curve(figure(page, "Residuals"), "residual")
    assert [*before[:, 1], *after[:, 1]] == pytest.approx([0, -1.92, 0, 1], abs=0.06)
    assert curve(figure(page, "τs"), "estimate")[0][:, 1] == pytest.approx([210, 200], abs=0.7)


def test_second_opinions_and_warm_up():
    result = converged(2000, 50, values={"tau_s": 0.2}, traces=TRACES, checks=CHECKS, notes=[FAULT])
    page = page_of([result])
    text = page.text_content()
    assert text.count(FAULT) == 1
    assert "read the diagnosis" in text
    assert "τs is 220.0 ms, +10.0%" in text
    assert "Fuel path" not in text
    gain = figure(page, "Air path")
    assert curve(gain, "model")[0][:, 1] == pytest.approx([0, -6.02, -20], abs=0.3)
    assert curve(gain, "parting")[0][0, 1] == pytest.approx(-10.46, abs=0.3)
    assert curve(figure(page, "Coherence"), "faint")[0][0, 1] == pytest.approx(0.1, abs=0.02)
    assert curve(figure(page, "Cylinder air"), "measured")[0][1, 1] == pytest.approx(110, abs=0.5)
    oil = curve(figure(page, "Oil share"), "estimate")[0]
    assert oil[:, 1] == pytest.approx([0.1, 0.04, 0], abs=0.002)


def test_page_and_table_tell_what_a_result_rests_on():
    full = of_full_model(2000, 50, "pressure", profile="0123abcd")
    page, table = page_of([full]).text_content(), " ".join(format_results([full]).split())
    for words in ("full model, τs of the manifold", "profile: 0123abcd", "HFM lag 8.0 ± 2.0 ms"):
        assert words in page
    for words in ("model full tau_s by pressure", "profile 0123abcd", "HFM lag (ms) 8.0 ± 2.0"):
        assert words in table
    basic = converged(2000, 50)
    page, table = page_of([basic]).text_content(), " ".join(format_results([basic]).split())
    assert "basic model, τs as lambda sees it" in page
    assert table.endswith("model basic tau_s by lambda")
    assert "HFM" not in page


@pytest.mark.parametrize(("source", "true_ms"), [("pressure", "200.0"), ("lambda", "221.0")])
def test_the_table_gives_the_true_tau_s_of_the_results_kind(source, true_ms):
    true = truth(2000, 50) | {"tau_s": 0.2, "a": 0.7, "film_load_exponent": -0.4, "hfm_lag_s": 0.01}
    rows = format_results([of_full_model(2000, 50, source)], {1: true}).splitlines()
    last = {row.split()[0]: row.split()[-1] for row in reversed(rows)}
    assert (last["tau_s"], last["HFM"]) == (true_ms, "10.0")


@pytest.mark.parametrize(("slack_s", "shown"), [(0.0, "50.0"), (0.03, "50.0 to 80.0")])
def test_the_true_dead_time_is_a_range_where_short_lags_hide_it(slack_s, shown):
    table = format_results([converged(2000, 50)], {1: truth(2000, 50) | {"t_d_slack_s": slack_s}})
    assert f"  {shown}\n" in table
    assert ("too short to tell from a delay" in table) == bool(slack_s)
    assert "too short to tell from a delay" in page_of([converged(2000, 50)]).text_content()


def test_heat_maps_mark_failed_filled_and_missing_cells():
    hole = (2000, 35)
    results = [converged(*point) for point in POINTS[:12] if point != hole]
    page = page_of([*results, failed(*hole), failed(3000, 70)])
    rows = having(having(page, "raw")[0], "heat")[0].findall("tr")
    speeds = [int(cell.text) for cell in rows[-1][1:]]
    cells = {
        (speed, int(row[0].text)): cell
        for row in rows[:-1]
        for speed, cell in zip(speeds, row[1:], strict=True)
    }
    assert cells[1500, 70].text_content() == f"{1000 * truth(1500, 70)['tau_s']:.1f}±3.0"
    kinds = [cells[point].get("class") for point in (hole, (3000, 70), (3000, 20), (1500, 20))]
    assert kinds == ["filled failed", "missing failed", "missing", "measured"]
    assert cells[1500, 20].get("style") != cells[2500, 70].get("style")
    target = page.get_element_by_id(cells[hole].find("a").get("href")[1:])
    assert "Purge stayed on" in target.text_content()
    assert {a.get("href")[1:] for a in page.iter("a")} <= set(page.xpath("//@id"))


def test_results_with_next_to_nothing_still_get_a_page():
    flat = TRACES | {"measured": [0, 0], "modelled": [], "history_time_s": []}
    results = [
        failed(None, None, status="aborted", reason=None),
        failed(0, -3),
        failed(2000, 50),
        converged(3000, 50, status="not_converged", std={"beta": 1e300}, traces=flat),
    ]
    text = page_of(results).text_content()
    for words in ("Unknown operating point", "There are no maps", "not determined", "Aborted"):
        assert words in text


def test_users_text_stays_text_and_nothing_is_fetched():
    text = '<b id="theirs">R&D</b> "cell" \'3\''
    fields = dict.fromkeys(("id", "source", "reason", "method", "command_id", "profile"), text)
    checks = CHECKS | {"diagnosis": CHECKS["diagnosis"] | {"text": text}}
    odd = of_full_model(
        2000,
        50,
        "lambda",
        values={"alpha": 2},
        notes=["\ud800\x1b" + text],
        checks=checks,
        **fields,
    )
    page = html.fromstring(
        render_report([odd, converged(3000, 50), failed(1, 1, **fields)], [text])
    )
    assert not page.xpath("//*[@id='theirs'] | //script | //link | //@src")
    assert page.text_content().count(text) >= 12
    assert f"\\x1b{text}" in page.text_content()
    assert all(link.startswith("#") for *_, link, _ in page.iterlinks())


def test_replay_writes_the_report_of_its_results(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["replay", RECORDING, "--json", "--report", "direct.html"]) == 0
    lines = capsys.readouterr().out
    Path("results.jsonl").write_text(lines)
    assert main(["report", "results.jsonl", "--output", "later.html"]) == 0
    assert Path("direct.html").read_bytes() == Path("later.html").read_bytes()
    banks = html.parse("direct.html").getroot().findall(".//article")
    for bank, line in itertools.zip_longest(banks, lines.splitlines()):
        text = bank.text_content()
        assert f"{1000 * json.loads(line)['parameters']['tau_s']['value']:.1f}±" in text
        for words in ("You can use", "Lambda over time", "Convergence", "Air path", "Fuel path"):
            assert words in text
    assert Path("direct.html").stat().st_size < 90_000  # about 3 MB for 44 points


def test_a_report_never_replaces_a_recording(tmp_path, capsys):
    first = tmp_path / "first.log"
    first.write_text(frame := "(1.000000) can0 123#11\n")
    assert main(["replay", "--report", str(first), RECORDING]) == 2
    assert first.read_text() == frame
    assert capsys.readouterr().out == ""


PROBE = """<!DOCTYPE html><iframe src="report.html" width="1100" height="800"></iframe><pre></pre>
<script>onload = () => {
  const page = frames[0].document, all = (what) => [...page.querySelectorAll(what)];
  const shown = (what) => all(what).filter((it) => it.getBoundingClientRect().width > 20).length;
  const before = [shown(".raw .heat"), shown(".smooth .heat")];
  page.querySelector("label[for=smooth]").click();
  document.querySelector("pre").textContent = JSON.stringify({
    maps: [before, [shown(".raw .heat"), shown(".smooth .heat")]],
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    curves: shown("path.model"),
    colour: frames[0].getComputedStyle(all("path.model")[0]).stroke,
  });
}</script>"""


def test_in_a_real_browser(tmp_path):
    full = converged(2000, 50, traces=TRACES, checks=CHECKS, source="very_long_name" * 30)
    results = [full, *(converged(*point, bank) for point in POINTS[::3] for bank in (1, 2))]
    report = tmp_path / "report.html"
    assert main(["report", saved(tmp_path / "r.jsonl", results), "--output", str(report)]) == 0
    (tmp_path / "probe.html").write_text(PROBE)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (os.geteuid() == 0)
    command = [program("chromium"), *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=240).stdout
    assert json.loads(html.fromstring(dom).findtext(".//pre")) == {
        "maps": [[26, 0], [0, 26]],
        "overflow": 0,
        "curves": 3,
        "colour": "rgb(217, 98, 15)",
    }


def test_the_curve_of_tau_s_says_when_it_is_not_the_results():
    for source, is_other in (("lambda", True), ("pressure", False)):
        page = page_of([of_full_model(2000, 50, source, traces=TRACES)])
        assert ("of the manifold alone" in figure(page, "τs (ms)").text_content()) == is_other
