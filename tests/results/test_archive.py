import gzip
import json
import os
import shutil
import threading
import time

import pytest

from mixid.cli import main
from mixid.maps.build import build_maps
from mixid.remote.archive import FileArchive, StoredArchive
from mixid.remote.filters import Filter
from mixid.remote.messages import topic_of
from mixid.results import amendments
from mixid.results.load import read_results
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid_drivers.errors import InputError
from mixid_drivers.store import FILE_NAME, Outcome, Store, stored_payloads
from tests.support.parts import ROOT
from tests.support.results import as_lines, converged, failed, saved

OLD = ROOT / "tests/data/results_schema_1.jsonl"


def tried(make, run_id, speed, load, day, bank=1, campaign="map", **keys):
    keys = {"id": f"{run_id}-{bank}", "run_id": run_id, "command_id": campaign} | keys
    keys["set_point"] = {"speed_rpm": speed, "load_pct": load}
    return make(speed + 7, load, bank, time=f"2026-03-0{day}T12:00:00Z", **keys)


RESULTS = [
    tried(converged, "a", 2000, 30, 1, comment='say ,"parameters": 𝔘 ' * 100),
    tried(failed, "b", 2000, 50, 1),
    tried(converged, "c", 2000, 50, 2),
    tried(converged, "c", 2000, 50, 2, bank=2),
    tried(failed, "d", 3000, 30, 2),
    tried(converged, "e", 3000, 50, 3, campaign="other"),
    tried(failed, "e", 3000, 50, 3, campaign="other", id="e-1-refined", supersedes="e-1"),
    failed(2000, 30, id="20260304T120000Z-0a0a0a-1", command_id="single"),
]
LATE = "20260304T120000Z-0a0a0a-1"
PROOF = Proof(
    id="p", source="can0", status="worse", keep=False, in_ecu="old", hold_s=1, steps=2, banks=[]
)


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Open, as a running daemon has it."""
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    monkeypatch.setenv("TZ", "NZST-12")
    time.tzset()
    opened = Store(tmp_path / "cell1")
    for each in [*RESULTS, PROOF]:
        opened.close_run(each.run_id, [Outcome(each.id, topic_of(each), each.model_dump_json())])
    opened.open_run("open", None, [Outcome("open-1", "failure", as_lines([failed(1000, 20)]))])
    yield tmp_path / "cell1"
    opened.close()
    monkeypatch.undo()
    time.tzset()


def listed(capsys, *args):
    capsys.readouterr()
    assert main(["results", *map(str, args)]) == 0
    return capsys.readouterr().out


def ids(capsys, *args):
    return [json.loads(line)["id"] for line in listed(capsys, *args).splitlines()]


def test_a_pipe_gets_the_stored_lines_as_they_are(store, capsys):
    assert listed(capsys) == as_lines(RESULTS)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--campaign other", ["e-1", "e-1-refined"]),
        ("--run c", ["c-1", "c-2"]),
        ("--date 2026-03-02", ["a-1", "b-1"]),  # noon in UTC is the next day there
        ("--date 2026-03-02T12:00Z", ["c-1", "c-2", "d-1"]),
        ("--since 2026-03-05", [LATE]),
        ("--since 2026-03-03 --until 2026-03-03T00:00", ["c-1", "c-2", "d-1"]),
        ("--point 2000@30", ["a-1", LATE]),
        ("--point 3000@30,50 --campaign map", ["d-1"]),
        ("--status converged", ["a-1", "c-1", "c-2"]),
        ("--status failed", ["d-1", "e-1-refined", LATE]),
        ("--status Repeated", ["b-1"]),
        ("--status rejected --campaign map", ["b-1", "d-1"]),
        ("--status aborted", []),
        ("--proofs --status worse", ["p"]),
    ],
)
def test_filters(store, capsys, flags, expected):
    assert ids(capsys, *flags.split()) == expected


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--date 02.03.2026", "write a date as"),
        ("--since 2026-03-03 --until 2026-03-01", "swap"),
        ("--status good", "choose among"),
        ("--campaign none", "no result is of campaign"),
        ("--exclude a", "--reason"),
        ("--exclude open --reason x", "no run has the id"),
        ("--exclude a --reason x --campaign map", "no filter"),
        (f"--comment a {'x' * 1001}", "shorten"),
    ],
)
def test_mistakes_are_named_and_change_nothing(store, capsys, flags, words):
    assert main(["results", *flags.split()]) == 2
    assert words in capsys.readouterr().err
    assert listed(capsys) == as_lines(RESULTS)


def test_the_table_has_a_line_for_each_result_that_stands(store, capsys):
    main(["results", "--comment", "c", "new\nsensor \x1b[2J"])
    lines = listed(capsys, "--table").splitlines()
    assert len(lines) == 9
    assert lines[3].split()[:8] == [
        "2026-03-03",
        "00:00",
        "c",
        "map",
        "2000",
        "50%",
        "1",
        "converged",
    ]
    assert lines[3].endswith("new\\nsensor \\x1b[2J")
    assert lines[-1] == "7 result(s): 3 converged, 1 converged in another try, 3 rejected"


def test_an_excluded_run_is_out_of_the_maps_and_in_the_report(store, capsys, tmp_path):
    before, old = (store / FILE_NAME).read_bytes(), saved(tmp_path / "old.jsonl", RESULTS)
    assert main(["results", "--exclude", "c-2", "--reason", "purge <was> on"]) == 0
    assert ids(capsys, "--status", "excluded") == ["c-1", "c-2"]
    assert "b-1" in ids(capsys, "--status", "failed")
    new = tmp_path / "new.jsonl"
    new.write_text(listed(capsys), encoding="utf-8")
    for files in ([new], [old, new], [new, old]):
        maps = build_maps(read_results(files).results)
        assert (list(maps.banks), maps.banks[1][2000, 50].runs) == ([1], 0)
    assert main(["report", str(new), "--output", str(tmp_path / "r.html")]) == 0
    page = (tmp_path / "r.html").read_text()
    assert "purge &lt;was&gt; on" in page.partition('id="excluded"')[2]

    assert main(["results", "--include", "c"]) == 0
    newest = tmp_path / "newest.jsonl"
    newest.write_text(listed(capsys), encoding="utf-8")
    for files in ([newest, new], [new, newest]):
        assert build_maps(read_results(files).results).banks[1][2000, 50].runs == 1
    assert (store / FILE_NAME).read_bytes() == before
    assert "purge <was> on" in (store / amendments.FILE_NAME).read_text()


def test_the_replay_of_an_excluded_run_is_excluded_with_it(tmp_path):
    replay = converged(2000, 50, source="D:\\cell1\\recordings\\c.log")
    live = RESULTS[2].model_copy(update={"excluded": "leak"})
    found = read_results([saved(tmp_path / "all", [replay, live])]).results
    assert [each.excluded for each in found] == ["leak", "leak"]


def test_a_comment_and_an_exclusion_leave_each_other_alone(store):
    archive = StoredArchive(store)
    archive.exclude("a", "leak")
    assert archive.run("a").results[0].comment == RESULTS[0].comment
    archive.comment("a", " new ")
    archive.exclude("p", "dyno tripped")
    (result,) = archive.run("a").results
    assert (result.excluded, result.comment) == ("leak", "new")
    assert archive.run("p").proofs[0].excluded == "dyno tripped"


def test_changes_at_once_are_all_kept_and_a_dead_writer_stops_none(store, monkeypatch):
    threads = [
        threading.Thread(target=StoredArchive(store).exclude, args=(run, "x")) for run in "abcde"
    ]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    monkeypatch.setattr(amendments, "_STALE_S", 0.05)
    (store / "amendments.draft").touch()
    (store / amendments.FILE_NAME).chmod(0o400)  # as another user's is
    mask = os.umask(0o077)
    try:
        StoredArchive(store).include("e")
    finally:
        os.umask(mask)
    found = StoredArchive(store).entries(Filter(verdicts=["excluded"]))
    assert {entry.run_id for entry in found} == set("abcd")
    assert (store / amendments.FILE_NAME).stat().st_mode & 0o044 == 0o044


def test_damaged_amendments_are_never_taken_for_none(store):
    (store / amendments.FILE_NAME).write_text('{"run_id": "a", "exclu')
    with pytest.raises(InputError, match="line 1 is damaged"):
        StoredArchive(store).entries()


def test_a_store_and_results_of_earlier_releases_open_whole(tmp_path):
    shutil.copy(ROOT / "tests/daemon/data/format_1.sqlite", tmp_path / FILE_NAME)
    store, lines = Store(tmp_path), OLD.read_text().splitlines()
    for line in lines:
        result = Result.model_validate_json(line)
        store.close_run(result.run_id, [Outcome(result.id, topic_of(result), line)])
    store.close()
    archive = StoredArchive(tmp_path)
    found = list(archive.lines(archive.entries()))
    assert found[-len(lines) :] == lines
    assert found[: -len(lines)] == list(stored_payloads(tmp_path))[: -len(lines)] != []
    assert not archive.notes


@pytest.mark.parametrize(
    "pack",
    [
        str.encode,
        lambda text: text.rstrip().encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
        lambda text: json.dumps(list(map(json.loads, text.splitlines())), indent=1).encode(),
    ],
)
def test_a_run_is_excluded_in_a_file_by_adding_to_it(tmp_path, pack):
    path, before = tmp_path / "results", pack(as_lines(RESULTS))
    path.write_bytes(before)
    assert main(["results", str(path), "--exclude", "c", "--reason", "Zündung λ"]) == 0
    assert path.read_bytes().startswith(before)
    results, _, notes = read_results([path])
    assert {it.id: it.excluded for it in results if it.excluded} == dict.fromkeys(
        ["c-1", "c-2"], "Zündung λ"
    )
    assert (len(results), notes) == (7, [])
    FileArchive([path]).include("c")
    assert not any(each.excluded for each in read_results([path]).results)


def test_a_file_that_is_cut_short_is_not_added_to(tmp_path):
    path = tmp_path / "results"
    path.write_text(as_lines(RESULTS)[:-9], encoding="utf-8")
    with pytest.raises(InputError, match="cut short"):
        FileArchive([path]).exclude("c", "x")
    assert path.read_text(encoding="utf-8") == as_lines(RESULTS)[:-9]
