"""The physical engine agrees with a separately written one, within that one's noise."""

import json

import numpy as np
import pytest

from mixid.simulator import frames
from mixid.simulator.bench import VirtualBench
from mixid.simulator.engine import INJECTOR_DEAD_TIME_MS
from mixid.simulator.throttle import pedal_gain
from mixid_drivers.can.frame import Frame
from tests.simulator.bus import decode, read_recording, settings_with
from tests.support.parts import shared

BRAKE_YIELD_PCT = {"a": 0.46, "b": 1.42}
"""Fitted to the recorded speeds, since truth.json does not give it."""
LAMBDA_NOISE = 0.004
"""0.003 per frame, a drift of 0.001, and what the sensor passes of 0.5% per combustion."""
BANKS = ("Lambda1", "Lambda2")


def true_effects(name):
    return json.loads(shared("physical/truth.json").read_text())[f"{name}.log.gz"]["effects"]


def sim_of(name):
    """The `[sim]` keys of a recording's bench and point."""
    bench, speed_rpm, load_pct = name.split("_")
    sim = true_effects(name)
    del sim["fuel_follows_air"]
    sim["film_structure"] = "cylinder" if sim.pop("film_per_cylinder") else "bank"
    sim |= {"speed_rpm": int(speed_rpm), "load_pct": int(load_pct), "noise": 0}
    sim |= {"transport_flow_share": 0.5, "brake_yield_pct": BRAKE_YIELD_PCT[bench]}
    # One scale per bench, from one point, so that the laws over the map are compared too.
    theirs = true_effects(f"{bench}_2000_40")
    unit = settings_with(load_pct=40, mixing_s=0.1, residual_share=0.1)
    ours = VirtualBench(unit).effects()
    return sim | {key: 0.1 * theirs[key] / ours[key] for key in ("mixing_s", "residual_share")}


def replay(recorded, sim):
    """Our signals under the recorded pedal commands and injections.

    The injections stand in for the trims: a trim that is sent at a segment mark can reach either
    of two cylinders, and the metering of the other ECU is noisy.
    """
    sent = decode(f for f in recorded if f.can_id in (frames.COMMAND_ID, frames.INJECTION_ID))
    early_s = 10 / sim["speed_rpm"]  # half a segment
    pedal_scale = 4 / pedal_gain(sim["load_pct"])
    changes = [(t, "pedal_offset_pct", v * pedal_scale) for t, v in sent["PedalOffset"].T.tolist()]
    changes += [
        (t - early_s, "fixed_injection_ms", v - INJECTOR_DEAD_TIME_MS)
        for t, v in sent["InjectionTime"].T.tolist()
    ]
    bench, simulated = VirtualBench(settings_with(**sim)), []
    request = frames.Request(True, frames.ALL_FUNCTIONS)
    for counter, (time_s, field, value) in enumerate(sorted(changes)):
        simulated += bench.advance(time_s)
        request = request._replace(**{field: value})
        bench.receive(Frame(time_s, frames.COMMAND_ID, frames.pack_command(request, counter)))
    return decode(frame for frame in simulated if frame.can_id == frames.LAMBDA_ID)


def lambda_errors(name, **wrong):
    """The standard deviation of each bank's gap to the recording, over the excitation."""
    recorded = read_recording(f"physical/{name}.log.gz")
    ours = replay(recorded, sim_of(name) | wrong)
    theirs = decode(f for f in recorded if f.can_id == frames.LAMBDA_ID and 3 < f.time_s < 34)
    return [np.std(np.interp(t, *ours[key]) - v) for key in BANKS for t, v in [theirs[key]]]


@pytest.mark.parametrize("name", ["a_2000_40", "a_5000_50", "b_1500_20", "b_3500_60"])
def test_the_commands_of_a_recording_give_its_lambda(name):
    assert max(lambda_errors(name)) < LAMBDA_NOISE


@pytest.mark.parametrize("effect", ["residual_share", "mixing_s", "film_load_exponent"])
def test_that_comparison_notices_a_missing_effect(effect):
    assert min(lambda_errors("a_2000_40", **{effect: 0})) > LAMBDA_NOISE


@pytest.mark.parametrize("name", ["a_1500_20", "a_5000_50", "b_2000_70", "b_4000_20"])
def test_mixing_and_residual_gas_go_over_the_map_as_in_the_recordings(name):
    ours, theirs = VirtualBench(settings_with(**sim_of(name))).effects(), true_effects(name)
    for key in "mixing_s", "residual_share":
        assert ours[key] == pytest.approx(theirs[key], abs=0.00015)
