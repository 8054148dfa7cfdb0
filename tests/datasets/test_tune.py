"""TunerStudio's tunes: reading them, what they say of the engine, and partial ones."""

from xml.etree import ElementTree

import pytest

from mixid.ecu.tune_engine import TuneEngine, engine_in
from mixid_drivers.datasets.tune import MOST_MB, Tune, read_tune
from mixid_drivers.errors import InputError
from tests.support.tunes import CURVES, NAMESPACE, USUAL, constants_in, tune_text

TEXT = tune_text()


def tune_of(**changes):
    return Tune("my.msq", tune_text(**changes).encode("latin-1"))


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode("latin-1"),
        TEXT.replace("ISO-8859-1", "UTF-8").encode(),
        TEXT.replace("ISO-8859-1", "Shift_JIS").encode("shift_jis", "replace"),
        TEXT.partition("\n")[2].encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        ("\n" + TEXT).replace("\n", "\r\n").encode("latin-1") + b"\0\0",
        TEXT.replace("A tuner", "\x01&#0;").encode("latin-1"),
        TEXT.replace(f' xmlns="{NAMESPACE}"', "").encode("latin-1"),
        TEXT.replace(">0.25<", ">0,25<").encode("latin-1"),
    ],
    ids=range(10),
)
def test_a_tune_reads_the_same_however_it_was_saved(raw):
    tune = Tune("my.msq", raw)
    assert (tune.number("wwaeTau"), tune.choice("injectionMode")) == (0.25, "Sequential")
    assert (tune.numbers("wwCltBins"), tune.unit("wwCltBins")) == (USUAL["wwCltBins"], "°C")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is no tune"),
        ("KONSERVIERUNG_FORMAT 2.0", "is no tune"),
        ("<html><msq></msq></html>", "is no tune"),
        (TEXT[:900], "damaged or cut off"),
        (TEXT.replace("ISO-8859-1", "rot13"), "unknown encoding rot13"),
        (TEXT.replace("<msq", '<!DOCTYPE msq [<!ENTITY a "0.5">]><msq'), "DOCTYPE"),
        (TEXT.replace(">0.25<", ">&a;<"), "undefined entity"),
        (TEXT.replace(">0.25<", ">NaN<"), 'wwaeTau: "NaN" is not a number'),
        (TEXT.replace(">0.25<", "><"), r"wwaeTau: it has 0 number\(s\) in place of 1"),
        (TEXT.replace('"3" name="wwaeTau"', '"3" rows="x" name="wwaeTau"'), "are no sizes"),
        (tune_text(wwaeTau=[1, 2]), "wwaeTau: it is an array"),
        (tune_text(wwaeTau=None), "has no constant wwaeTau"),
        (TEXT.replace("wwaeBeta", "wwaeTau"), "twice, with different values"),
    ],
    ids=range(13),
)
def test_a_flawed_tune_is_refused_with_the_cause(text, words):
    with pytest.raises(InputError, match=f"^my.msq.*{words}"):
        Tune("my.msq", text.encode("latin-1")).number("wwaeTau")


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "big.msq").open("wb") as file:
        file.truncate(MOST_MB * 10**6 + 1)
    with pytest.raises(InputError, match=f"more than {MOST_MB} MB"):
        read_tune(tmp_path / "big.msq")


def test_a_partial_tune_has_only_its_constants_and_names_the_same_firmware():
    settings = {"complexWallModel": CURVES, "wwaeTau": [0.125], "wwCltBins": [*range(8)]}
    data = tune_of().partial(settings, ['<&"> at 90 °C']).encode("ascii")
    assert constants_in(data) == settings | {"wwaeTau": 0.125}
    new, old = ElementTree.fromstring(data), ElementTree.fromstring(TEXT.encode("latin-1"))
    for path in ("{*}versionInfo", "{*}page[@number]", "*/{*}constant[@name='wwCltBins']"):
        assert new.find(path).attrib == old.find(path).attrib
    assert new.find("{*}bibliography").get("tuneComment") == '<&"> at 90 °C'


def test_a_tune_tells_its_engine():
    engine = engine_in(tune_of())
    assert engine == TuneEngine(6, 3.2, 2.7, 14.7, "Sequential", "Speed Density")
    assert (engine.air_input, engine.unmodelled) == ("pressure", None)
    by_mass = engine_in(tune_of(injectorFlowAsMassFlow="mass flow", injector_flow=3.5))
    assert by_mass.injector_flow_mg_ms == 3.5
    bare = engine_in(tune_of(**dict.fromkeys(USUAL)))
    assert bare == TuneEngine(*[None] * 6) and not bare.unmodelled


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cylindersCount": 4.5}, "no engine has 4.5 cylinders"),
        ({"displacement": -1}, "cannot be negative"),
        ({"units": {"displacement": "gal"}}, 'unknown unit "gal"'),
    ],
)
def test_an_impossible_engine_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        engine_in(tune_of(**changes))
