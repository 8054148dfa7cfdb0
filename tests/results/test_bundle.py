import gzip
import io
import json
import re
import shlex
import shutil
import zipfile
from pathlib import Path

import pytest

import mixid
from mixid.calibration.export import TableFit
from mixid.check.present_fit import fit_present
from mixid.cli import main
from mixid.estimation.profile.learning import learn
from mixid.pipeline.profiles.file import format_profile
from mixid.remote.messages import topic_of
from mixid.report.bundle import write_bundle
from mixid.results.load import Outcomes, read_results
from mixid.results.privacy import without_secrets
from mixid.settings import load_settings
from mixid_drivers.store import Outcome, Store
from tests.support.described_tables import A2L, DCM, SETTINGS
from tests.support.parts import ROOT
from tests.support.profiles import SAMPLE, SENSOR
from tests.support.results import converged, saved
from tests.support.tunes import tune_text

LOG = ROOT / "tests/data/v6_2000_50.log.gz"
CHANNEL = "ws://bench:hunter2@gateway/can"
BENCH = f"""
# the broker's password is hunter2
[can]
channel = "{CHANNEL}"
options = {{ token = "hunter2" }}
[mqtt]
host = "hunter2.example"
cert_file = "client.pem"
key_file = "client.key"
[storage]
folder = "state"
[mapping]
dbc = "../Steuergerät 1/bench.dbc"
extends_default = true
[estimator]
profile = "own.profile"
"""
RESULTS = [converged(speed, load) for speed in (1500, 2000) for load in (35, 50)]


@pytest.fixture(autouse=True)
def bench(tmp_path, monkeypatch):
    (folder := tmp_path / "bench/settings").mkdir(parents=True)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "none"))
    return folder


def unpacked(tmp_path, monkeypatch, *arguments):
    """Then the bench is gone, and the bundle is the current folder. Gives all that it holds."""
    assert main(["bundle", *arguments, "--output", str(tmp_path / "out.zip")]) == 0
    with zipfile.ZipFile(tmp_path / "out.zip") as bundle:
        bundle.extractall(tmp_path / "elsewhere")
        files = {name: bundle.read(name) for name in bundle.namelist()}
    monkeypatch.chdir(tmp_path / "elsewhere")
    shutil.rmtree(tmp_path / "bench")
    return files


def follow_readme(capsys, skip=()):
    for line in re.findall(r"(?m)^    mixid (.*)", Path("README.txt").read_text()):
        command, _, output = line.partition(" >")
        if command.split()[0] not in skip:
            capsys.readouterr()
            assert main(shlex.split(command)) == 0, line
            if output:
                with Path(output.lstrip("> ")).open("a", encoding="utf-8") as file:
                    file.write(capsys.readouterr().out)


def test_a_stored_campaign_is_repeated_elsewhere_with_no_secret(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MIXID_MQTT_PASSWORD", "swordfish")
    Path("../Steuergerät 1").mkdir()
    shutil.copy(ROOT / "dbc/bench.dbc", "../Steuergerät 1")
    Path("bench.toml").write_text(BENCH, encoding="utf-8")
    Path("client.key").write_text("hunter2")
    Path("own.profile").write_text(SAMPLE.read_text() + "# hunter2\n")
    store, folder = Store(Path("state/cell1")), Path("state/cell1")
    learnt = learn(mixid.replay(LOG), SENSOR)
    for name in ("recordings", "profiles"):
        (folder / name).mkdir()
    (used := folder / f"profiles/{learnt.id}.profile").write_text(format_profile(learnt))
    log = gzip.decompress(LOG.read_bytes()).replace(b"can0", CHANNEL.encode())
    (folder / "recordings/live.log").write_bytes(log)
    settings = mixid.Settings(estimator={"profile": used})
    live = {"run_id": "live", "command_id": "map", "source": CHANNEL, "comment": "with swordfish"}
    results = [
        it.model_copy(update=live | {"id": f"live-{it.bank}"}) for it in mixid.replay(LOG, settings)
    ]
    assert {it.profile for it in results} == {learnt.id}
    for it in [*results, converged(3000, 50, id="gone-1", command_id="map")]:
        store.close_run(it.run_id, [Outcome(it.id, topic_of(it), it.model_dump_json())])
    store.close()
    main(["results", "--config", "bench.toml", "--exclude", "gone", "--reason", "leak"])

    files = unpacked(tmp_path, monkeypatch, "map", "--config", "bench.toml")
    assert not [name for name, data in files.items() if re.search(b"hunter2|swordfish", data)]
    assert b"the first being gone: the recording is gone" in files["README.txt"]
    assert b"leak" in files["report.html"]
    assert load_settings("mixid.toml").estimator.profile.is_file()
    follow_readme(capsys)
    again = read_results(["again.jsonl"]).results
    assert [it.parameters for it in again] == [it.parameters for it in results]
    assert again[0].time == results[0].time == "2026-09-21T14:13:21Z"
    assert Path("again.dcm").read_bytes() == files["maps.dcm"]


def test_recordings_are_found_by_their_source_and_other_files_are_not(tmp_path, monkeypatch):
    for name in ("a/run 1.log.gz", "b/RUN 1.log.gz"):
        Path(name).parent.mkdir()
        shutil.copy(LOG, name)
    Path("client.key").write_text("hunter2")
    sources = ["a/run 1.log.gz", "b/RUN 1.log.gz", "client.key", "../settings/a/run 1.log.gz"]
    results = [
        it.model_copy(update={"source": name}) for it, name in zip(RESULTS, sources, strict=True)
    ]
    files = unpacked(tmp_path, monkeypatch, saved(Path("results.jsonl"), results))
    recordings = {name: data for name, data in files.items() if name.startswith("recordings/")}
    assert recordings == dict.fromkeys(
        ["recordings/run_1.log.gz", "recordings/RUN_1_2.log.gz"], LOG.read_bytes()
    )


def write_calibration(settings=SETTINGS):
    start, end = A2L.index("/begin CHARACTERISTIC"), A2L.rindex("/end MODULE")
    Path("parts").mkdir()
    Path("parts/tables.inc").write_text(A2L[start:end], encoding="utf-8")
    a2l = f'{A2L[:start]}/include "parts\\tables.inc"\n{A2L[end:]}'
    for name, text in (("ecu.a2l", a2l), ("base.dcm", DCM), ("bench.toml", settings)):
        Path(name).write_text(text, encoding="utf-8")


def test_the_tables_are_fitted_again_elsewhere(tmp_path, monkeypatch, capsys):
    write_calibration(SETTINGS + '[xcp]\na2l = "ecu.a2l"\nkey_hook = "hook.py"\n')
    Path("hook.py").write_text("print('hunter2')")
    results = saved(Path("results.jsonl"), RESULTS)
    files = unpacked(tmp_path, monkeypatch, results, "--config", "bench.toml")
    assert not [name for name, data in files.items() if re.search(rb"hunter2|hook\.py", data)]
    follow_readme(capsys, skip=["report"])
    assert Path("again.dcm").read_bytes() == files["tables.dcm"]


def test_a_tune_goes_without_its_passwords(tmp_path, monkeypatch):
    text = tune_text(wifiAccessPointPassword="hunter2", tuneHidingKey=4711)
    Path("my.msq").write_text(text, encoding="latin-1")
    Path("bench.toml").write_text('[calibration]\nstrategy = "rusefi"\ndataset = "my.msq"\n')
    results = saved(Path("results.jsonl"), RESULTS)
    files = unpacked(tmp_path, monkeypatch, results, "--config", "bench.toml")
    assert files["inputs/my.msq"].decode("latin-1").split() == tune_text().split()


def test_tables_from_the_ecu_become_the_dataset(tmp_path, monkeypatch, capsys):
    write_calibration()
    settings = load_settings("bench.toml")
    fit = fit_present(RESULTS, settings)
    assert isinstance(fit, TableFit)
    without = settings.calibration.model_copy(update={"dataset": None})

    class Pipe(io.BytesIO):
        def seek(self, *_):
            raise OSError

    stream = Pipe()
    settings = settings.model_copy(update={"calibration": without})
    write_bundle(stream, Outcomes(RESULTS, [], []), settings, fit)
    zipfile.ZipFile(io.BytesIO(stream.getvalue())).extractall(tmp_path / "elsewhere")
    monkeypatch.chdir(tmp_path / "elsewhere")
    follow_readme(capsys, skip=["report"])
    assert Path("again.dcm").read_text() == Path("tables.dcm").read_text()


@pytest.mark.parametrize(
    "example", sorted((ROOT / "docs/examples").glob("*.toml")), ids=lambda p: p.name
)
def test_the_settings_keep_their_meaning(tmp_path, monkeypatch, example):
    results = saved(Path("results.jsonl"), RESULTS[:1])
    unpacked(tmp_path, monkeypatch, results, "--config", str(example))
    sections = {"engine", "sensor", "estimator", "limits", "procedure", "mapping", "export"}
    old, new = (
        json.loads(
            load_settings(it).model_dump_json(include=sections, exclude={"mapping": {"dbc"}})
        )
        for it in (example, "mixid.toml")
    )
    assert new == old


@pytest.mark.parametrize(
    "text",
    [
        "see mqtts://cell:hun@ter2@broker/x",
        "wss://gateway/can?api_key=hunter2",
        'Password: "hunter2 hunter2"',
        "the password is hunter2",
        "-----BEGIN EC PRIVATE KEY-----\nhunter2",
    ],
)
def test_secrets_in_texts(text):
    assert "ter2" not in without_secrets(text)


def test_other_texts_stay():
    text = "SW 4.2, new sensor on bank 2, ask a@b.example; second pass at udp://10.0.0.2:5555"
    assert without_secrets(text) == text
