"""`mixid check` on a bench with [xcp]: it suggests, measures and reads, and never writes."""

import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from mixid import cli
from mixid.ecu.signal_table import TableLines, table_format
from mixid.ecu.xcp.journal import Journal
from mixid.remote.messages import topic
from mixid.results import folders
from mixid.settings import load_settings
from mixid.signals import Series, Signal, SignalBatch
from mixid.simulator.xcp import mapping
from mixid.simulator.xcp.memory import REFERENCE_PAGE, WORKING_PAGE
from mixid.simulator.xcp.protocol import Command
from mixid.simulator.xcp.slave import ECU_ACCESS
from mixid_drivers import mqtt
from tests.support.broker import free_port
from tests.support.faults import flooding, set_stamp_rate, set_value
from tests.support.xcp_cell import XcpCell, open_link
from tests.support.xcp_loop import SPLIT

# DOWNLOAD and its relatives, MODIFY_BITS, and all that switches, copies or stores a page.
WRITING = {0xF0, 0xEF, 0xEE, 0xED, 0xEC, 0xEB, 0xE6, 0xE4, 0xF9}
LISTEN_S = (0.4, 2, 10)
"""A busy computer may give the slave no time in a short check."""
HOOK = "import sys\nprint(bytes(byte ^ 0x5A for byte in bytes.fromhex(sys.argv[2])).hex())"

# Name, long identifier, type, unit. Each right label comes after some that only look right.
MEASUREMENTS = [
    ("nmot", "Motordrehzahl", "UBYTE", "1/min"),
    ("nsol_w", "Solldrehzahl", "UWORD", "1/min"),
    ("nmot_w", "Motordrehzahl", "UWORD", "1/min"),
    ("ml_w", "Luftmassenfluss", "UWORD", "kg/h"),
    ("msdk_w", "Luftmassenstrom über Drosselklappe", "UWORD", "kg/h"),
    ("mshfm_w", "Massenstrom HFM", "UWORD", "kg/h"),
    ("rl", "relative Luftfüllung", "UBYTE", "%"),
    ("rl_w", "relative Luftfüllung", "UWORD", "%"),
    ("lamsbg_w", "Lambda-Soll Begrenzung", "UWORD", ""),
    ("lamsoni2_w", "Lambda-Istwert Bank 2", "UWORD", ""),
    ("lamsoni_w", "Lambda-Istwert", "UWORD", ""),
    ("ti_b1", "Einspritzzeit Bank 1", "UWORD", "ms"),
    ("ti_b2", "Einspritzzeit Bank 2", "UWORD", "ms"),
    ("te2_w", "effektive Einspritzzeit Bank 2", "UWORD", "ms"),
    ("te_w", "effektive Einspritzzeit", "UWORD", "ms"),
    ("tmst", "Motortemperatur beim Start", "UBYTE", "Grad C"),
    ("tmot", "Motortemperatur", "UBYTE", "Grad C"),
    ("fr_w", "Lambdaregler-Ausgang", "UWORD", ""),
    ("B_lr2", "Lambdaregelung aktiv Bank 2", "UBYTE", ""),
    ("B_lr", "Lambdaregelung aktiv", "UBYTE", ""),
    ("B_lra", "Gemischadaption aktiv", "UBYTE", ""),
    ("B_te", "Tankentlüftung aktiv", "UBYTE", ""),
]
CHARACTERISTICS = [
    ("CDTES", "Codewort Tankentlüftung"),
    ("CDAGR", "Codewort Abgasrückführung"),
    ("CWDTEV", "Codewort Diagnose Tankentlüftung"),
    *((name, "") for name in ("CLRS", "NOLRA", "KFBAKL", "KFVAKL", "DRLMIN", "KRKTE", "FRKAP")),
]


def a2l_text(measurements=MEASUREMENTS, characteristics=CHARACTERISTICS):
    units = {unit: f"c{n}" for n, unit in enumerate(dict.fromkeys(it[3] for it in measurements))}
    events = [("seg_sync", 0, 0), ("1ms", 1, 6), ("10ms", 10, 6), ("100ms", 100, 6)]
    lines = [
        'ASAP2_VERSION 1 61 /begin PROJECT p "" /begin MODULE m ""',
        '/begin MOD_PAR "" EPK "ME7/1" ADDR_EPK 0x10 /end MOD_PAR',
        '/begin MOD_COMMON "" BYTE_ORDER MSB_LAST /end MOD_COMMON',
        "/begin RECORD_LAYOUT byte FNC_VALUES 1 UBYTE ROW_DIR DIRECT /end RECORD_LAYOUT",
        "/begin IF_DATA XCP /begin DAQ DYNAMIC 0 4 0",
        *(
            f'/begin EVENT "{name}" "{name}" {n} DAQ 1 {cycle} {unit} 0 /end EVENT'
            for n, (name, cycle, unit) in enumerate(events)
        ),
        "/end DAQ /end IF_DATA",
        *(
            f'/begin COMPU_METHOD {name} "" IDENTICAL "%6.2" "{unit}" /end COMPU_METHOD'
            for unit, name in units.items()
        ),
        *(
            f'/begin MEASUREMENT {name} "{meaning}" {kind} {units[unit]} 1 0 0 255'
            f" ECU_ADDRESS {0x1000 + 2 * n} /end MEASUREMENT"
            for n, (name, meaning, kind, unit) in enumerate(measurements)
        ),
        *(
            f'/begin CHARACTERISTIC {name} "{meaning}" VALUE {0x100 + n} byte 0 NO_COMPU_METHOD'
            " 0 255 /end CHARACTERISTIC"
            for n, (name, meaning) in enumerate(characteristics)
        ),
        "/end MODULE /end PROJECT",
    ]
    return "\n".join(lines)


@pytest.fixture
def run(capsys):
    def run(config, *arguments):
        status = cli.main(["check", *map(str, arguments), "--config", str(config)])
        output, errors = capsys.readouterr()
        assert not errors
        return status, output

    return run


@pytest.fixture
def only_a2l(tmp_path):
    def write(text, more=""):
        (tmp_path / "ecu.a2l").write_text(text, encoding="utf-8")
        (config := tmp_path / "bench.toml").write_text(
            f'can.interface = "nonesuch"\nmqtt.port = {free_port()}\nstorage.folder = "state"\n'
            f'[xcp]\na2l = "ecu.a2l"\nport = {free_port()}\n{more}'
        )
        return config

    return write


@pytest.fixture
def new_cell(tmp_path, broker):
    def make(**sections):
        cell = XcpCell(tmp_path, broker.port, **sections)
        cell.asked = []
        cell.ecu.before_command = lambda packet: cell.asked.append(packet[0])
        return cell

    return make


@pytest.fixture
def check(run):
    """Checks a cell with its slave on the air, until the output has `awaited`."""

    def check(cell, awaited="", config=None):
        before, stored = cell.ecu.calibration(), sorted(cell.folder.parent.rglob("*"))
        with cell.serving():
            for listen_s in LISTEN_S:
                status, output = run(config or cell.config, "--listen", listen_s)
                if re.search(awaited, output):
                    break
        assert re.search(awaited, output), output
        assert not WRITING & set(cell.asked) and cell.ecu.calibration() == before
        assert not cell.ecu.slave.writes
        assert sorted(cell.folder.parent.rglob("*")) == stored
        return status, output

    return check


def problems(output):
    return re.findall("^PROBLEM  (.*)", output, re.MULTILINE)


def drafted(output):
    return {key: tuple(it.values()) for key, it in tomllib.loads(output)["xcp"]["inputs"].items()}


def test_an_a2l_alone_gets_a_draft_and_no_word_of_can(run, only_a2l):
    config = only_a2l(a2l_text())
    status, output = run(config)
    assert (status, len(problems(output))) == (2, 1)
    assert "ME7/1" in output and "10ms (2, every 10 ms)" in output and "nonesuch" not in output
    status, draft = run(config, "--suggest")
    assert status == 0 and draft in output
    assert drafted(draft) == {
        "speed": ("nmot_w", "seg_sync"),
        "load": ("rl_w", "seg_sync"),
        "injection_time": ("te_w", "seg_sync"),
        "injection_time_2": ("te2_w", "seg_sync"),
        "air_flow": ("mshfm_w", "1ms"),
        "lambda_1": ("lamsoni_w", "1ms"),
        "lambda_2": ("lamsoni2_w", "1ms"),
        "coolant_temperature": ("tmot", "10ms"),
        "lambda_control_active": ("B_lr", "10ms"),
        "lambda_adaptation_active": ("B_lra", "10ms"),
        "purge_active": ("B_te", "10ms"),
    }
    assert tomllib.loads(draft)["mapping"] == {"injector_dead_time_ms": 0}


def test_commands_are_only_comments_and_never_a_diagnosis(run, only_a2l):
    _, draft = run(only_a2l(a2l_text()), "--suggest")
    assert tomllib.loads(draft)["xcp"]["command"] == {}
    assert not re.search("CDTES|CDAGR|CWDTEV", draft)
    command = tomllib.loads(re.sub(r"(?m)^# (?=disable|injection_trim)", "", draft))["xcp"][
        "command"
    ]
    assert command == {
        "injection_trim": {"label": "FRKAP", "as": "factor"},
        "disable": {"CLRS": 0, "NOLRA": 1, "KFBAKL": 0, "KFVAKL": 0, "DRLMIN": 255},
    }


def test_second_best_labels_are_not_passed_off_as_the_right_ones(run, only_a2l):
    rest = [it for it in MEASUREMENTS if it[0] not in ("te_w", "mshfm_w", "lamsoni2_w")]
    _, draft = run(only_a2l(a2l_text(rest)), "--suggest")
    inputs = drafted(draft)
    assert (inputs["injection_time"][0], inputs["injection_time_2"][0]) == ("ti_b1", "ti_b2")
    assert not {"air_flow", "lambda_2"} & set(inputs) and "ml_w" in draft
    assert tomllib.loads(draft)["mapping"] == {}


def test_other_names_are_told_by_description_unit_and_width(run, only_a2l):
    labels = [
        ("v1", "Engine speed", "UBYTE", "rpm"),
        ("v3", "Engine speed limit", "UWORD", "rpm"),
        ("v4", "Engine speed sensor", "UWORD", "V"),
        ("v5", "Engine speed", "UWORD", "rpm"),
        ("v8", 'Engine load \\"\x1b[2J\\n x = 1', "UWORD", "%"),
        ("v6", "Air mass flow, filtered", "UWORD", "g/s"),
        ("v7", "Air mass flow", "UWORD", "g/s"),
        ("lambda_on", "Lambda control on", "UBYTE", ""),
        ("Ego.LambdaB2", "", "UWORD", ""),
        ("Ego.LambdaB1", "", "UWORD", ""),
    ]
    config = only_a2l(a2l_text(labels, []), '[mapping]\ncoolant_temperature = "Cell.Water"')
    _, draft = run(config, "--suggest")
    assert "\x1b" not in draft and draft.count("lambda_on") == 1
    config.write_text(f"{config.read_text()}\n{draft}", encoding="utf-8")
    assert {key: it.label for key, it in load_settings(config).xcp.inputs.items()} == {
        "speed": "v5",
        "air_flow": "v7",
        "lambda_1": "Ego.LambdaB1",
        "lambda_2": "Ego.LambdaB2",
    }


LOOKALIKES = [
    ("CrankRPM05In", "Table index for cranking", "UWORD", "rpm"),
    ("RpmAtLastKnock", "", "UWORD", "rpm"),
    ("RPM_Hold", "Engine speed", "UWORD", "rpm"),
    ("EGR_Interpolation_PW", "", "UWORD", "us"),
    ("PrimePulseWidth", "", "UWORD", "ms"),
    ("x1", "Injection time during the start", "UWORD", "ms"),
    ("BaseEquivRatio", "Base equivalence ratio", "UWORD", ""),
    ("EquivRatio", "", "UWORD", ""),
    ("LambdaB1S2", "", "UWORD", ""),
    ("Lambda", "Lambda that the fuel is calculated for", "UWORD", ""),
    ("LambdaCurrent", "", "UWORD", ""),
    ("MafSensor", "", "UWORD", "Hz"),
    ("SecondaryAirFlow", "", "UWORD", "kg/h"),
    ("xa", "Air mass flow", "UWORD", "kg/h"),
    ("xb", "Air mass flow", "UWORD", "kg/h"),
    ("CoolantTempAtStart", "", "UWORD", "degC"),
]


def test_a_draft_has_no_active_line_for_a_doubtful_label(run, only_a2l):
    for labels in (LOOKALIKES, *([it] for it in LOOKALIKES if it[0] not in ("xa", "xb"))):
        _, draft = run(only_a2l(a2l_text(labels, [])), "--suggest")
        assert drafted(draft) == {} and re.search(r"(?m)^# \w+ = . label", draft), draft


def test_a_plain_name_with_no_unit_beats_a_lookalike_with_one(run, only_a2l):
    labels = [*LOOKALIKES, ("RPM", "", "UWORD", ""), ("FuelPW", "", "UWORD", "")]
    _, draft = run(only_a2l(a2l_text(labels, [])), "--suggest")
    found = {key: it[0] for key, it in drafted(draft).items()}
    assert found == {"speed": "RPM", "injection_time": "FuelPW"}


def without_xcp(if_data):
    return re.sub(r"(?s)/begin IF_DATA XCP.*/end IF_DATA", if_data, a2l_text())


def test_an_a2l_of_other_protocols_is_named_with_what_works(run, only_a2l, capsys):
    names = ("ASAP1B_KWP2000", "CANAPE_EXT", "ASAP1B_CCP", "ETK")
    text = without_xcp(" ".join(f"/begin IF_DATA {name} /end IF_DATA" for name in names))
    said = "offers CCP, ETK and KWP2000, but no XCP.*`mixid replay`.* MDF"
    status, output = run(config := only_a2l(text))
    assert status == 2 and re.search(said, problems(output)[0])
    assert "event" not in output and "[xcp.command]" not in output and '"nmot_w"' in output
    assert cli.main(["check", "--suggest", "--config", str(config)]) == 0
    assert re.search(said, capsys.readouterr().err)


def test_an_a2l_with_no_if_data_may_be_an_xcp_slaves(run, only_a2l):
    _, output = run(only_a2l(without_xcp("")))
    assert re.search("note +the A2L names no protocol.* MDF", output)
    assert "no XCP" not in output and "[xcp.command]" in output


def test_a_blank_epk_counts_as_none(run, only_a2l):
    _, output = run(only_a2l(a2l_text().replace('"ME7/1"', '" "')))
    assert "the A2L has no EPK" in output and "A2L's EPK" not in output


def test_a_pasted_draft_measures_the_virtual_ecu(run, check, new_cell):
    cell = new_cell(xcp={"inputs": {}, "command": {}}, can={"listen_only": True})
    text = re.sub(r"(?m)^(inputs|command) = \{\}$", "", cell.config.read_text())
    cell.config.write_text(text)
    cell.config.write_text(f"{text}\n{run(cell.config, '--suggest')[1]}", encoding="utf-8")
    asks_for_no_segments = r"(?s)\A(?!.*(once per segment|segment events, which))"
    status, _ = check(cell, f"{asks_for_no_segments}.*6 cylinders in 2 banks.*No problems")
    assert status == 0


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_sound_bench_is_measured_and_read_but_not_written(check, new_cell, transport):
    status, output = check(new_cell(xcp={"transport": transport}), "(?s)cylinders in.*No problems")
    assert status == 0
    for line in (
        "ok +ECU: .* has the A2L's EPK",
        r"ok +air_flow: [\d.]+ Hz, [\d.]+ to [\d.]+ kg/h; mshfm_w",
        "ok +calibration: not locked",
        f"ok +calibration page: the ECU runs on page {WORKING_PAGE}",
        "CLRS is 5, and 0 in a run",
        "KFBAKL is 0.625 to 2.5, and 0 in a run",
        "PEDOFS is 0 %; .limits. allows -5 to 5, within the A2L's -25 to 25",
        'note +watchdog = "none": .* 12% lean',
    ):
        assert re.search(line, output), (line, output)
    assert "is not mapped" not in output and "bus" not in output


def test_all_problems_of_the_settings_come_together(check, new_cell):
    lacking = ("lambda_2", "coolant_temperature", "lambda_control_active")
    inputs = {key: it for key, it in mapping.INPUTS.items() if key not in lacking}
    inputs["air_flow"] = "mshfm"
    inputs["load"] = {"label": "rl_w", "event": "7ms"}
    inputs["egr_active"] = {"label": "B_agr", "event": "slow"}
    command = mapping.COMMAND | {"disable": {"NOLRAA": 1, "CLRS": 300}}
    cell = new_cell(xcp={"inputs": inputs, "command": command})
    status, output = check(cell, "(?s)ok +speed.*\n7 problems")
    found = problems(output)
    causes = ["nearest: mshfm_w", "nearest: NOLRA", "CLRS cannot be 300", "lacks lambda_2"]
    causes += ["no event 7ms", "no event slow", "no run starts without coolant_temperature"]
    assert [sum(cause in it for it in found) for cause in causes] == [1] * len(causes), output
    assert (status, len(found)) == (2, len(causes)), output
    for likely in ("lambda_2 .* likely: lamsoni2_w", "coolant_temperature .* likely: tmot"):
        assert re.search(likely, output)
    assert re.search("cannot see .* lambda control off.* likely: B_lr\\b", output)


def test_poor_events_units_and_timestamps_are_named(check, new_cell):
    inputs = {key: it for key, it in mapping.INPUTS.items() if key != "injection_counter"}
    inputs["injection_time"] = {"label": "te_w", "event": "5ms", "unit": "µs"}
    inputs["air_flow"] = {"label": "mshfm_w", "event": "20ms"}
    cell = new_cell(xcp={"inputs": inputs}, sim={"xcp": {"timestamp_bytes": 0}})
    _, output = check(cell, "PROBLEM  injection_time reads .* in xcp.inputs.injection_time")
    assert re.search('air_flow is at the event 20ms.* set event = "2ms"', output)
    assert re.search('injection_time is at the event 5ms.* set event = "segment"', output)
    assert "no usable timestamps" in output


@pytest.mark.parametrize(("rate", "pace"), [(1.1, r"(9\.\d|1\d)% fast"), (0.1, "times too slowly")])
def test_a_wrong_clock_is_a_problem(check, new_cell, rate, pace):
    cell = new_cell()
    set_stamp_rate(cell.ecu, rate)
    ours, speed = f"the ECU's clock runs .*{pace}", f"clock of the timestamps runs .*{pace}"
    status, _ = check(cell, f"(?s)PROBLEM  {ours}.*PROBLEM [^\n]*{speed}")
    assert status == 2


def test_a_flood_of_error_frames_on_the_bus_of_xcp_is_a_problem(check, new_cell):
    cell = new_cell(can={"interface": "virtual"}, xcp={"transport": "can"})
    with flooding(cell.settings.can.channel):
        check(cell, "(?s)ok +speed.*PROBLEM .* flood of error frames")


def test_other_software_is_a_problem_and_is_not_measured(check, new_cell):
    cell = new_cell()
    other = cell.settings.xcp.a2l.with_name("other.a2l")
    other.write_bytes(cell.settings.xcp.a2l.read_bytes().replace(b"ECU_1.0", b"ECU_1.1"))
    status, output = check(cell, config=cell.config_with(xcp={"a2l": str(other)}))
    assert status == 2 and "other software" in problems(output)[0] and "Hz" not in output


def test_a_value_near_its_limit_and_the_reference_page_are_problems(check, new_cell):
    cell = new_cell()
    set_value(cell.ecu, "FRKAP", 1.5)
    set_value(cell.ecu, "PEDOFS", 24)
    cell.ecu._memory.ecu_page = 1 - WORKING_PAGE
    status, output = check(cell, "PROBLEM .* switch it to its working page")
    assert status == 2 and re.search("PROBLEM .*FRKAP is 1.5 .* lower limits.max_trim", output)
    assert re.search("note .*PEDOFS is 24 %.* 19 to 29, but a run keeps within .* 25", output)


def test_the_reference_page_is_a_problem_also_if_xcp_is_on_it_too(check, new_cell):
    cell = new_cell()
    cell.ecu._memory.xcp_page = cell.ecu._memory.ecu_page = REFERENCE_PAGE
    assert check(cell, "PROBLEM .* page 1 of segment 0, which cannot be written")[0] == 2


def test_the_reference_page_in_any_of_the_a2ls_segments_is_a_problem(check, new_cell):
    """The segments' numbers have a gap, so only the A2L leads to the second."""
    cell = new_cell()
    text = cell.settings.xcp.a2l.read_text()
    segment = re.search(r"(?s)/begin MEMORY_SEGMENT.*/end MEMORY_SEGMENT", text)[0]
    second = segment.replace("/begin SEGMENT 0", "/begin SEGMENT 3")
    (other := cell.settings.xcp.a2l.with_name("other.a2l")).write_text(
        text.replace(segment, f"{segment} {second}")
    )
    receive = cell.ecu.receive

    def with_a_second_segment(packet):
        if packet[0] == Command.GET_CAL_PAGE and packet[2] == 3:
            return [
                bytes([0xFF, 0, 0, REFERENCE_PAGE if packet[1] == ECU_ACCESS else WORKING_PAGE])
            ]
        return receive(packet)

    cell.ecu.receive = with_a_second_segment
    config = cell.config_with(xcp={"a2l": str(other)})
    assert check(cell, "PROBLEM .* page 1 of segment 3.* working page", config)[0] == 2


def test_a_lock_is_named_with_or_without_its_key(check, new_cell, tmp_path):
    cell = new_cell(sim={"xcp": {"locked": True}})
    check(cell, "PROBLEM .* set xcp.key_hook")
    (hook := tmp_path / "key.py").write_text(HOOK)
    config = cell.config_with(xcp={"key_hook": str(hook)})
    check(cell, "ok +calibration: locked, and xcp.key_hook opens it", config)


def test_an_ecu_that_does_not_answer_is_one_problem(run, new_cell):
    status, output = run(new_cell(xcp={"transport": "tcp"}).config)
    assert (status, len(problems(output))) == (2, 1), output


@pytest.mark.parametrize("transport", ["udp", "can"])
def test_a_split_bench_is_checked_on_both_sides(check, new_cell, transport):
    xcp = SPLIT["xcp"] | {"transport": transport}
    cell = new_cell(can={"interface": "virtual"}, xcp=xcp, mapping=SPLIT["mapping"])
    _, output = check(cell, r"(?s)ok +speed.*ok +lambda_2: [^\n]*Lambda2.*No problems")
    assert "BenchCommand" in output and "FRKAP is" in output
    assert not cell.ecu.bench.overridden


def test_a_connected_daemon_keeps_its_session_even_in_a_run(run, new_cell):
    cell = new_cell()
    with cell.serving(), open_link(cell.settings):
        cell.journal.touch()
        cell.asked.clear()
        status, output = run(cell.config)
        assert 0xFF not in cell.asked and cell.ecu.slave.is_connected
    assert status == 0 and "note     the daemon is running" in output


def test_the_bus_is_still_heard_beside_a_running_daemon(check, new_cell):
    cell = new_cell(can={"interface": "virtual"}, xcp=SPLIT["xcp"], mapping=SPLIT["mapping"])
    journal = Journal(cell.folder)
    assert journal.claim()
    check(cell, "(?s)the daemon is running.*ok +lambda_1.*No problems")
    journal.leave()
    assert not cell.asked


def test_the_service_counts_for_a_user_with_a_folder_of_their_own(
    run, new_cell, tmp_path, monkeypatch
):
    cell = new_cell()
    cell.config.write_text(re.sub(r"(?m)^folder = .*", "", cell.config.read_text()))
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "own"))
    monkeypatch.setattr(folders, "SERVICE_ROOT", tmp_path / "service")
    (tmp_path / "own/cell1").mkdir(parents=True)
    journal = Journal(tmp_path / "service/cell1")
    assert journal.claim()
    assert "the daemon is running" in run(cell.config)[1]
    journal.leave()


@pytest.mark.parametrize(("state", "connects"), [("exciting", False), ("offline", True)])
def test_a_daemon_elsewhere_shows_by_its_status(check, new_cell, state, connects):
    cell = new_cell()

    async def retain(payload):
        async with mqtt.connect(cell.settings.mqtt) as connection:
            await connection.publish(topic("cell1", "status"), payload, retain=True)

    mqtt.run(retain(f'{{"state": "{state}"}}'))
    _, output = check(cell)
    mqtt.run(retain(""))
    assert (bool(cell.asked), "the daemon is running" not in output) == (connects, connects)


def test_values_left_in_the_ecu_are_a_problem_and_stay(check, new_cell):
    cell = new_cell()
    cell.folder.mkdir(parents=True)
    shutil.copy(Path(__file__).with_name("originals_format_1.jsonl"), cell.journal)
    status, output = check(cell)
    assert (status, cell.asked) == (2, []) and "run `mixid release`" in problems(output)[0]


def test_a_recording_of_mixids_own_needs_no_mapping(run, new_cell, tmp_path):
    cell, path = new_cell(), tmp_path / "run.csv"
    time_s = np.arange(500) / 500
    levels = {"speed": 2000, "air_flow": 112, "lambda_1": 1, "lambda_2": 1, "injection_time": 7.8}
    series = {Signal(key): Series(time_s, np.full(500, float(it))) for key, it in levels.items()}
    rows = TableLines(list(series), [SignalBatch(series, 1.0)])
    path.write_bytes(table_format(list(series)).header + bytes(rows))
    (plain := tmp_path / "plain.toml").write_text(f'storage.folder = "{tmp_path.as_posix()}"')
    for config in (cell.config, plain):
        status, output = run(config, path)
        assert status == 0 and re.search("ok +air_flow: 500 Hz", output), output
        assert "is optional" not in output
        assert tomllib.loads(run(config, path, "--suggest")[1]) == {}
