"""The settings file as people write and save it."""

import re
import tomllib

import pytest

from mixid import InputError, Settings, load_settings, replay
from mixid.settings.example import example
from tests.support.parts import ROOT

TEXT = '# Prüfstand\nbench = "cell7"\n[engine]\ncylinders = 4\nbanks = 1\n'


def loaded(tmp_path, content):
    path = tmp_path / "mixid.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_settings(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_as_editors_save_it(tmp_path, encoding, newline):
    settings = loaded(tmp_path, TEXT.replace("\n", newline).encode(encoding))
    assert (settings.bench, settings.engine.cylinders) == ("cell7", 4)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[mqtt]\nprot = 1", "unknown key mqtt.prot (did you mean mqtt.port?)"),
        ("cylinders = 4", "did you mean engine.cylinders"),
        ('[engine]\ncylinders = "4"', "engine.cylinders = '4': should be a valid integer"),
        ("[engine]\ncylinders = true", "valid integer"),
        ("[engine]\ncylinders = 5", "set banks = 1"),
        (
            "[sensor]\ntime_constant_s = 30",
            "less than or equal to 1, or should be 'auto' or 'estimate'",
        ),
        ("[sensor]\ntime_constant_s = nan", "finite"),
        ("[sensor]\ntime_constant_s = 0,03", "line 2"),
        ("engine = 4", "should be a table"),
        ('bench = "a/#"', "MQTT topic"),
        ('[storage]\nfolder = "C:\\mixid"', "single quotes"),
        ('encoding = "ansi-ish"', "should name an encoding"),
        ('```toml\nbench = "a"\n```', "delete the lines of ```"),
        ('encoding = "base64"', "should name an encoding"),
        ("bench = “cell7”", "the line has “ (left double quotation mark)"),
        (b"\xff\xfe\x00\xd8\x00", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_in_one_line(tmp_path, content, cause):
    with pytest.raises(InputError, match=re.escape(cause)) as caught:
        loaded(tmp_path, content)
    assert "\n" not in str(caught.value)


def test_a_password_is_refused_and_not_repeated(tmp_path):
    with pytest.raises(InputError, match="MIXID_MQTT_PASSWORD") as caught:
        loaded(tmp_path, '[mqtt]\npassword = "hunter2"')
    assert "hunter2" not in str(caught.value)


def test_a_missing_file_or_a_folder(tmp_path):
    for path in (tmp_path / "gone.toml", tmp_path):
        with pytest.raises(InputError, match="cannot read the settings"):
            load_settings(path)


def test_a_relative_path_starts_at_the_settings_file(tmp_path):
    assert loaded(tmp_path, '[storage]\nfolder = "state"').storage.folder == tmp_path / "state"


def test_the_example_is_current_and_shows_the_defaults():
    text = (ROOT / "docs" / "examples" / "mixid.toml").read_text(encoding="utf-8")
    assert text == example(), "run `make docs`"
    assert Settings.model_validate(tomllib.loads(text)) == Settings()


UNCOMMENTED = tomllib.loads(re.sub(r"(?m)^#(\w+ = )(?!\.\.\.)", r"\1", example()))
TRIM = {"command": {"injection_trim": "FRKAP"}, "a2l": "ecu.a2l"}


def merged(table, over):
    both = {key: merged(table[key], over[key]) for key in over if isinstance(table.get(key), dict)}
    return table | over | both


@pytest.mark.parametrize(
    "written",
    [
        {},
        {"estimator": {"model": "basic"}},
        {"warm_up": {"enabled": True}},
        {"procedure": {"max_excitation_s": 10}},
        {"xcp": TRIM | {"watchdog": "none"}},
        {"xcp": TRIM | {"watchdog": "COUNTER"}},
        {"mapping": {"lambda_2": False}},
    ],
    ids=str,
)
def test_defaults_that_are_written_out_change_nothing(written):
    settings = Settings.model_validate(written)
    assert Settings.model_validate(merged(UNCOMMENTED, written)) == settings
    assert Settings.model_validate(settings.model_dump()) == settings


def test_the_uncommented_example_lets_the_frames_tell_the_cylinders():
    (result,) = replay(ROOT / "tests/data/four_cylinders.log.gz", Settings(**UNCOMMENTED))
    assert result.status == "converged"


def test_no_code_asks_whether_a_key_was_written():
    """Equal settings then behave alike."""
    asking = re.compile("fields_set|exclude_unset")
    sources = [*ROOT.glob("service/**/*.py"), *ROOT.glob("drivers/**/*.py")]
    assert sources and not [path for path in sources if asking.search(path.read_text("utf-8"))]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_letters_and_blanks_beyond_ascii(tmp_path, encoding):
    pasted = 'bench\xa0=\xa0"Prüfstand"\n\xa0\n[engine]\n\xa0\xa0cylinders = 4\xa0\n'
    settings = loaded(tmp_path, pasted.encode(encoding))
    assert (settings.bench, settings.engine.cylinders) == ("Prüfstand", 4)
