import gzip
import io
import json

import pytest

from mixid.cli import main
from mixid.maps.build import build_maps
from mixid.results.load import BULKY, read_results
from mixid.results.proof import Proof
from mixid_drivers.errors import InputError
from tests.support.results import as_lines, converged, failed, saved
from tests.support.runs import physical

RESULTS = [converged(2000, 50, source="Prüfstand 3.log"), failed(3000, 20), converged(3000, 50, 2)]
TEXT = as_lines(RESULTS)
LINES = TEXT.splitlines(keepends=True)
OBJECTS = [json.loads(line) for line in LINES]


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "results.jsonl"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_results([path])

    return read


FORMS = {
    "plain": TEXT,
    "no last newline": TEXT.rstrip(),
    "PowerShell": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "PowerShell appending": LINES[0].encode() + "".join(LINES[1:]).encode("utf-16-le"),
    "files with marks joined": "".join("\ufeff" + line for line in LINES),
    "code page": TEXT.encode("cp1252"),
    "cmd copy": TEXT.replace("\n", " \r\r\n\r\n") + "\x1a",
    "gzip": gzip.compress(TEXT.encode()),
    "jq": "\n".join(json.dumps(each, indent=2) for each in OBJECTS),
    "jq -s": json.dumps(OBJECTS, indent=2),
    "mosquitto_sub -v": "".join(f"mixid/cell 1/result {line}" for line in LINES),
    "mosquitto_sub -N": TEXT.replace("\n", ""),
    "delivered twice": TEXT + TEXT,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_results(read, form):
    assert read(FORMS[form]) == (RESULTS, [], [])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("block_bytes", [97, 256])
def test_it_does_not_matter_where_the_pieces_of_a_file_end(read, monkeypatch, form, block_bytes):
    monkeypatch.setattr("mixid.results.text.BLOCK_BYTES", block_bytes)
    assert read(FORMS[form]) == (RESULTS, [], [])


@pytest.mark.parametrize("form", ["plain", "jq", "PowerShell"])
def test_nor_for_the_number_of_a_damaged_line(read, monkeypatch, form):
    monkeypatch.setattr("mixid.results.text.BLOCK_BYTES", 97)
    encoding = "utf-16" if form == "PowerShell" else None
    text = (FORMS[form].decode(encoding) if encoding else FORMS[form]).rstrip() + "\n"
    with pytest.raises(InputError, match=f"line {text.count(chr(10)) + 1} is not valid JSON"):
        read(f'{text}{{"schema": ,\n{text}'.encode(encoding or "utf-8"))


def test_the_maps_need_none_of_the_bulky_keys(tmp_path):
    path = saved(tmp_path / "results.jsonl", physical().results())
    whole, lean = (read_results([path], without=keys).results for keys in ((), BULKY))
    for one, other in zip(whole, lean, strict=True):
        assert all((one.traces, one.bench_evidence, one.checks.frequency_response))
        assert not any((other.traces, other.bench_evidence, other.checks.frequency_response))
    assert build_maps(lean, smooth=True, tuned=True) == build_maps(whole, smooth=True, tuned=True)


def test_standard_input_and_several_files(tmp_path, monkeypatch):
    (tmp_path / "more").write_text("".join(LINES[1:]))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO("".join(LINES[:2]).encode())))
    assert read_results(["-", tmp_path / "more"]).results == RESULTS


def test_progress_runs_through_all_files(tmp_path, monkeypatch):
    monkeypatch.setattr("mixid.results.text.BLOCK_BYTES", 256)
    (tmp_path / "results").write_text(TEXT)
    fractions = []
    read_results([tmp_path / "results"] * 2, fractions.append)
    assert fractions == sorted(set(fractions))
    assert len(fractions) > 10 and {0.5, 1} < set(fractions)


PROOF = Proof(
    id="p", source="can0", status="better", keep=False, in_ecu="old", hold_s=1, steps=8, banks=[]
)


def test_proofs_are_given_beside_the_results_each_once(read):
    assert read(as_lines([PROOF, *RESULTS, PROOF])) == (RESULTS, [PROOF], [])
    with pytest.raises(InputError, match="line 1 is not a valid proof at status"):
        read(as_lines([PROOF]).replace("better", "bitter"))


def test_a_file_of_proofs_stops_neither_export_nor_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "results").write_text(TEXT)
    (tmp_path / "proofs").write_text(as_lines([PROOF]))
    assert main(["export", "results", "proofs", "--output", "maps.csv"]) == 0
    assert "1 proof(s) passed over" in capsys.readouterr().err
    assert main(["report", "results", "proofs", "--output", "report.html"]) == 0
    assert main(["export", "proofs", "--output", "maps.csv"]) == 2
    assert "only proofs" in capsys.readouterr().err


def test_a_result_needs_no_run_id(read):
    lines = [{k: v for k, v in OBJECTS[0].items() if k != "run_id"} | {"id": "x-1", "checks": None}]
    assert read(json.dumps(lines)).results[0].run_id == "x"


def test_the_last_of_two_versions_counts(read):
    again = converged(2000, 50, id=RESULTS[0].id, values={"c": 0.3})
    results, _, notes = read(TEXT + as_lines([again]))
    assert results == [again, *RESULTS[1:]]
    assert "other values" in notes[0]


@pytest.mark.parametrize(
    ("extra", "note"),
    [
        ('{"state": "idle"}\n', "not results skipped: 1, the first at line 4"),
        ("\nmixid: a warning\n", "not JSON skipped: 1, the first at line 5"),
        (LINES[0][:200], "line 4, the last, is cut short"),
    ],
)
def test_what_is_skipped_is_named(read, extra, note):
    results, _, notes = read(TEXT + extra)
    assert results == RESULTS
    assert len(notes) == 1
    assert note in notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no results"),
        ("(1.000000) can0 123#11\n", "mixid replay"),
        (bytes(range(256)), "holds no results"),
        (gzip.compress(TEXT.encode())[:-20], "gzip archive is damaged"),
        (TEXT + '{"schema": 2}', "line 4 has schema 2.*upgrade"),
        (LINES[0][:200] + "\n" + TEXT, "line 1 is not valid JSON"),
        (TEXT + LINES[0][20:], "line 4 is a damaged result"),
        ('{"a":' * 100_000 + "\n", "line 1 is not valid JSON"),
        (TEXT.replace('"std":0.003', '"std":NaN'), "line 1 .* parameters.tau_s.std"),
        (f"mixid/a/result {LINES[0]}mixid/b/result {LINES[2]}", "benches a and b"),
    ],
    ids=range(10),
)
def test_unusable_files_get_one_line(read, content, message):
    with pytest.raises(InputError, match=rf"results\.jsonl: .*{message}"):
        read(content)
