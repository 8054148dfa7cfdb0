"""Mistakes in `[xcp]` are named before anything is connected."""

import json

import pytest

from mixid.ecu.links import link_for
from mixid.ecu.xcp.description import describe
from mixid.ecu.xcp.measurements import Acquisition
from mixid.settings import load_settings
from mixid.simulator.xcp.a2l import a2l_text
from mixid.simulator.xcp.labels import EVENTS
from mixid_drivers.a2l.reader import read_a2l
from mixid_drivers.errors import InputError
from tests.support.loop import settings_of

SETTINGS = """\
[xcp]
a2l = "ecu.a2l"
watchdog = "none"
[xcp.inputs]
speed = { label = "nmot_w", event = "segment" }
injection_time = { label = "te_w", event = "segment" }
air_flow = { label = "mshfm_w", event = "2ms" }
lambda_1 = "lamsoni_w"
lambda_2 = "lamsoni2_w"
purge_active = { label = "B_te", event = "20ms" }
[xcp.command]
injection_trim = { label = "FRKAP", as = "factor" }
pedal_offset = { label = "PEDOFS", as = "offset" }
disable = { CLRS = 0, NOLRA = 1 }
[mapping]
injector_dead_time_ms = 0
"""


def load(folder, old="", new="", in_a2l=("", "")):
    a2l = a2l_text(settings_of())
    assert old in SETTINGS and in_a2l[0] in a2l
    (folder / "ecu.a2l").write_text(a2l.replace(*in_a2l), encoding="latin-1")
    (folder / "bench.toml").write_text(SETTINGS.replace(old, new, 1), encoding="utf-8")
    return load_settings(folder / "bench.toml")


def test_a_bench_that_is_all_on_ethernet_has_no_can_side(tmp_path):
    settings = load(tmp_path)
    link = link_for(settings, tmp_path)
    assert link.address == "XCP on udp://127.0.0.1:5555" and link.capabilities.can_command
    assert type(settings).model_validate(settings.model_dump(exclude_unset=True)) == settings


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('watchdog = "none"', "", "set watchdog to the label"),
        ('a2l = "ecu.a2l"', "", "set a2l"),
        ("ecu.a2l", "other.a2l", "other.a2l"),
        ("[mapping]", '[procedure]\nfuel = "fixed"\n[mapping]', "needs a watchdog"),
        ('"none"', '"WDCTR"\n[procedure]\nfuel = "fixed"', "also needs fix_injection"),
        ('"none"', '"WDCNT"', "xcp.watchdog: .*WDCTR"),
        ('"none"', '"CLRS"', "CLRS .* share memory"),
        ('"none"', '"none"\ncommand_id = 0x100', "both command_id and response_id"),
        ('"none"', '"none"\ntransport = "can"', "no CAN identifiers"),
        ("air_flow =", "airflow =", "did you mean air_flow"),
        ("nmot_w", "nmot", "xcp.inputs.speed: .*nmot_w"),
        ("nmot_w", "FRKAP", "xcp.inputs.speed: .*FRKAP"),
        ("mshfm_w", "tmot", 'air_flow: tmot has the unknown unit.* label = "tmot"'),
        ('"2ms"', '"3ms"', "no event 3ms.* 2ms"),
        ('lambda_2 = "lamsoni2_w"', "", r"\[xcp.inputs\] lacks lambda_2"),
        ("injector_dead_time_ms = 0", "", "injector's dead time"),
        ("[mapping]", '[mapping]\nspeed = "EngineSpeed"', "in both"),
        ("lambda_1 =", 'bank = "zbank"\nlambda_1 =', "needs segment_counter at the same event"),
        ('pedal_offset = { label = "PEDOFS", as = "offset" }', "", "also needs pedal_offset"),
        ('as = "factor"', 'as = "offset"', "FRKAP is not in %"),
        ('as = "factor"', 'as = "factor", per_pct = 2', "per_pct has no meaning"),
        ('as = "factor"', 'as = "scale"', "injection_trim.as"),
        ("FRKAP", "te_w", "xcp.command.injection_trim: .*te_w"),
        ("CLRS = 0", "CLRS = 300", "CLRS cannot be 300"),
        ("CLRS = 0", "CLRS = nan", "disable.CLRS"),
        ("CLRS = 0", "FRKAP = 1", "share memory"),
        ("CLRS = 0", 'SWAGR = "aus"', "SWAGR.*off"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause) as raised:
        link_for(load(tmp_path, old, new), tmp_path)
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (f"EPK {json.dumps(settings_of().sim.xcp.epk)}", "", "it has no EPK"),
        *(
            (json.dumps(settings_of().sim.xcp.epk), f'"{blank}"', "it has no EPK")
            for blank in ("", " ", "\\t \xa0", "\0\0", "---")
        ),
        ("/end CHARACTERISTIC", "READ_ONLY /end CHARACTERISTIC", "FRKAP is read-only"),
    ],
)
def test_an_a2l_that_forbids_writing_is_obeyed(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        link_for(load(tmp_path, in_a2l=(old, new)), tmp_path)


@pytest.mark.parametrize("event", ['"2ms"', '"2 ms"', '"0.002s"', '"2MS"', "{number}", None])
def test_an_event_is_found_by_name_period_or_number_or_else_chosen(tmp_path, event):
    number = next(number for number, it in enumerate(EVENTS) if it.period_ms == 2)
    written = f", event = {event.format(number=number)}" if event else ""
    settings = load(tmp_path, ', event = "2ms"', written)
    ecu = describe(settings, read_a2l(settings.xcp.a2l, settings.encoding))
    acquisition = Acquisition(ecu.inputs, ecu.events)
    assert acquisition.lists[acquisition.slots["air_flow"].stream].event == number


def test_the_timeout_and_the_segments_are_the_a2ls(tmp_path):
    settings = load(tmp_path, in_a2l=("0x0100 1000 ", "0x0100 250 "))
    ecu = describe(settings, read_a2l(settings.xcp.a2l, settings.encoding))
    assert (ecu.timeout_s, ecu.segments) == (0.25, (0,))
