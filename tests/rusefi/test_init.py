"""`mixid init`, and the settings that it relies on."""

import cantools
import pytest
from pydantic import ValidationError

from mixid import cli
from mixid.ecu.dbc.link import DbcLink
from mixid.settings import Settings, load_settings
from tests.support.parts import ROOT
from tests.support.tunes import write_tune

NAMES = ["mixid.lua", "mixid.toml", "rusefi.dbc"]
NO_WATCHDOG = {"command": {"watchdog": "none"}}


@pytest.fixture
def init(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *flags: (
        cli.main(["init", "--ecu", "rusEFI", "--output", "my/ecu", *flags]),
        *capsys.readouterr(),
    )


def written():
    settings = load_settings("my/ecu/mixid.toml")
    link = DbcLink(settings)
    assert link.capabilities.can_command and not link.warnings
    return settings


def test_two_flags_give_a_four_cylinder_on_speed_density_with_no_watchdog(init, tmp_path):
    status, output, _ = init()
    assert status == 0 and "TunerStudio" in output and "No real ECU" in output
    assert sorted(path.name for path in (tmp_path / "my/ecu").iterdir()) == NAMES
    settings = written()
    engine = settings.engine
    assert (engine.cylinders, engine.banks, engine.air_input) == (4, 1, "pressure")
    assert not settings.link_has_timeout and settings.moves_pedal


def test_the_command_frame_is_the_built_in_one(init):
    init()
    ours, built_in = (
        cantools.database.load_file(path).get_message_by_name("BenchCommand")
        for path in ("my/ecu/rusefi.dbc", ROOT / "dbc/bench.dbc")
    )
    assert ours.frame_id == built_in.frame_id
    for one, other in zip(ours.signals, built_in.signals, strict=True):
        for key in ("name", "start", "length", "is_signed", "scale", "offset"):
            assert getattr(one, key) == getattr(other, key)


def test_the_flags_reach_the_files_and_the_longest_script_fits(init, tmp_path):
    flags = "--cylinders 12 --banks 2 --air-input MAF --injection batch --displacement 5"
    flags += " --throttle cable --ecu-bus 2 --interface slcan --bitrate 500000"
    status, output, _ = init(*flags.split(), "--channel", 'a "b"\\c')
    assert status == 0 and "step the throttle" in output
    settings = written()
    engine, can = settings.engine, settings.can
    assert (engine.cylinders, engine.banks, engine.air_input) == (12, 2, "hfm")
    assert (engine.injections_per_cycle, engine.displacement_l) == (2, 5)
    assert (can.interface, can.channel, can.bitrate) == ("slcan", 'a "b"\\c', 500000)
    assert settings.mapping.air_flow.delay_ms and not settings.moves_pedal
    script = (tmp_path / "my/ecu/mixid.lua").read_text(encoding="ascii")
    assert "BUS = 2\n" in script and "CYLINDERS = 12\n" in script and "OPENINGS = 2 " in script
    assert len(script.replace("\n", "\r\n")) < 8000  # as Windows would paste it


def test_a_tune_gives_the_engine_and_the_calibration(init, tmp_path):
    banks = {f"cylinderBankSelect{n}": 1 + n % 2 for n in range(1, 7)}
    tune = write_tune(tmp_path / "Für.msq", throttlePedalPositionAdcChannel="NONE", **banks)
    assert init("--tune", tune.name)[0] == 0
    settings = written()
    engine = settings.engine
    assert (engine.cylinders, engine.banks, engine.displacement_l) == (6, 2, 3.2)
    assert engine.injector_flow_mg_ms == 2.7 and not settings.moves_pedal
    assert settings.mapping.injection_time.factor == pytest.approx(1 / 2.7, rel=1e-4)
    assert settings.calibration.is_of_tune and settings.calibration.dataset.samefile(tune)
    assert init("--tune", tune.name, "--banks", "1", "--throttle", "electronic", "--force")[0] == 0
    assert written().engine.banks == 1 and written().moves_pedal


def test_a_tune_with_batch_injection_is_identified_but_not_fitted(init, tmp_path):
    _, output, _ = init("--tune", str(write_tune(tmp_path / "a.msq", injectionMode="Batch")))
    assert written().engine.injections_per_cycle == 2 and not written().calibration.strategy
    assert "fits no wall model" in output


@pytest.mark.parametrize(
    ("flags", "tune", "words"),
    [
        ("--injection single-point", None, "no model of single-point injection"),
        ("--air-input alpha-n", None, "no model of alpha-n fuelling"),
        ("", {"injectionMode": "Single Point"}, "a.msq: mixid has no model of single-point"),
        ("", {"injectionMode": "Simultaneous"}, "no model of simultaneous injection"),
        ("", {"fuelAlgorithm": "Alpha-N"}, "no model of alpha-n fuelling"),
        ("", {"cylindersCount": None}, "give a whole tune"),
        ("--cylinders 4", {}, "has 6, but --cylinders is 4"),
        ("--cylinders 0", None, "cylinders = 0"),
        ("--cylinders 5 --banks 2", None, "no two equal banks"),
        ("--displacement nan", None, "displacement_l = nan"),
        ("--bitrate 0", None, "a positive number"),
        ("--tune absent.msq", None, "absent.msq"),
    ],
)
def test_what_cannot_work_is_refused_by_name(init, tmp_path, flags, tune, words):
    if tune is not None:
        flags += f" --tune {write_tune(tmp_path / 'a.msq', **tune).name}"
    status, _, errors = init(*flags.split())
    assert status == 2 and words in errors and not (tmp_path / "my").exists()


def test_no_file_is_replaced_unless_that_is_asked_for(init, tmp_path):
    assert init()[0] == init()[0] == 0
    folder = tmp_path / "my/ecu"
    (folder / "mixid.toml").write_text("# mine")
    (folder / "mixid.lua").unlink()
    status, _, errors = init()
    assert status == 2 and "mixid.toml" in errors and "--force" in errors
    assert (folder / "mixid.toml").read_text() == "# mine" and not (folder / "mixid.lua").exists()
    assert init("--force")[0] == 0 and written()


def test_a_file_in_the_folders_place_is_named(init, tmp_path):
    (tmp_path / "my").write_text("")
    assert "cannot write into this folder" in init()[2]


def test_the_built_in_frames_can_have_no_watchdog_too():
    settings = Settings(mapping=NO_WATCHDOG)
    assert not settings.link_has_timeout and settings.limits.min_lambda == 0.75
    assert DbcLink(settings).capabilities.can_command


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"mapping": NO_WATCHDOG, "procedure": {"fuel": "fixed"}}, "needs a watchdog"),
        ({"mapping": NO_WATCHDOG, "xcp": {"a2l": "a.a2l"}}, "with no XCP"),
        ({"mapping": {"command": {"pedal_offset": False}}, "procedure": {"fuel": "fixed"}}, "hand"),
    ],
)
def test_unsafe_settings_are_refused(sections, words):
    with pytest.raises(ValidationError, match=words):
        Settings.model_validate(sections)
