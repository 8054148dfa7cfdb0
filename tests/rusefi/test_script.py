"""The generated script, in a real Lua, against frames that the test writes itself."""

import cantools
import pytest

from mixid.ecu.rusefi.files import DBC
from mixid.simulator import frames
from mixid.simulator.faults import Fault
from mixid.simulator.frames import COMMAND_ID, Request, pack_command
from mixid.simulator.rusefi.bench import RusefiBench
from mixid.simulator.rusefi.firmware import TUNE, Firmware
from mixid_drivers.can.frame import Frame
from tests.support.rusefi import generated, require_lua

RUN = Request(True, frames.ALL_FUNCTIONS, None, 2.0, 5.0)
RELEASE = Request()
CLOSED_LOOP, BETA = "fuelClosedLoopCorrectionEnabled", "wwaeBeta"
THRESHOLDS = ("tpsAccelEnrichmentThreshold", "tpsDecelEnleanmentThreshold")
FLAGS = ("LambdaControl", "LambdaAdaptation", "FilmCompensation", "PostInjection")


class Ecu:
    def __init__(self, bench, dbc):
        self.bench, self.database = bench, cantools.database.load_file(dbc)
        self.counter, self.heard = 0, []
        self.wait(0.1)

    def wait(self, duration_s):
        self.heard += self.bench.advance(self.bench.time_s + duration_s)

    def send(self, request, for_s=0.01, spoil=bytes, step=1):
        for _ in range(round(for_s / 0.01)):
            self.counter += step
            self.bench.receive(Frame(0, COMMAND_ID, spoil(pack_command(request, self.counter))))
            self.wait(0.01)

    def decoded(self, name):
        message = self.database.get_message_by_name(name)
        return [message.decode(it.data) for it in self.heard if it.can_id == message.frame_id]

    @property
    def status(self):
        return self.decoded("EcuStatus")[-1]

    @property
    def applied(self):
        return round(100 * (self.bench.fuel.mult - 1), 2), round(self.bench.throttle_pct, 2)

    def is_own(self, tune=TUNE):
        return self.applied == (0, 0) and self.bench.tune == pytest.approx(tune, rel=1e-6)

    def dropped(self):
        """The cause, once the status has had time to tell."""
        self.wait(0.03)
        assert self.is_own() and not self.status["OverrideActive"]
        return self.status["LastDrop"]


@pytest.fixture
def ecu_with(tmp_path):
    require_lua()
    benches = []

    def make(firmware=None, script=None, **options):
        settings, ours = generated(tmp_path, **options)
        benches.append(RusefiBench(settings, script or ours, firmware))
        return Ecu(benches[-1], tmp_path / DBC)

    yield make
    for bench in benches:
        bench.close()
    assert not [error for bench in benches for error in bench.errors]


@pytest.fixture
def ecu(ecu_with):
    """In a run."""
    ecu = ecu_with()
    ecu.send(RUN, 0.1)
    assert ecu.applied == (5, 2)
    return ecu


@pytest.mark.parametrize(
    "firmware", [Firmware(), Firmware(most_tick_hz=200), Firmware(has_rx_workaround=True)]
)
def test_a_run_switches_off_and_trims_and_its_release_restores_all(ecu_with, firmware):
    ecu = ecu_with(firmware)
    assert ecu.is_own() and all(ecu.status[f"{flag}Active"] for flag in FLAGS)
    ecu.send(RUN, 0.3)
    ecu.send(RUN._replace(pedal_offset_pct=-1.25, injection_trim_pct=-4.75), 0.05)
    tune = ecu.bench.tune
    assert ecu.applied == (-4.75, -1.25) and ecu.bench.fuel.add_g == 0
    assert tune[CLOSED_LOOP] == tune["ltft.enabled"] == tune[BETA] == tune["complexWallModel"] == 0
    assert min(tune[name] for name in THRESHOLDS) > 1000
    assert ecu.status["OverrideActive"] and not any(ecu.status[f"{it}Active"] for it in FLAGS)
    ecu.send(RUN._replace(override=False))
    assert ecu.is_own() and ecu.dropped() == "None"


def test_only_what_is_asked_for_goes_off(ecu):
    ecu.send(RUN._replace(disabled=frames.ALL_FUNCTIONS & ~frames.FILM_COMPENSATION), 0.05)
    assert ecu.status["FilmCompensationActive"] and not ecu.status["LambdaControlActive"]
    ecu.send(RUN._replace(disabled=0), 0.05)
    assert ecu.bench.tune == pytest.approx(TUNE) and ecu.applied == (5, 2)


def bad_crc(data):
    return bytes([data[0] ^ 1]) + data[1:]


@pytest.mark.parametrize(
    "go_on",
    [
        pytest.param(lambda ecu, for_s: ecu.wait(for_s), id="silence"),
        pytest.param(lambda ecu, for_s: ecu.send(RUN, for_s, bad_crc), id="bad CRCs"),
        pytest.param(lambda ecu, for_s: ecu.send(RUN, for_s, step=0), id="a frozen counter"),
        pytest.param(lambda ecu, for_s: ecu.send(RUN, for_s, lambda it: it[:7]), id="short frames"),
    ],
)
def test_the_override_ends_100_ms_after_the_last_valid_command(ecu, go_on):
    go_on(ecu, 0.08)
    assert ecu.applied == (5, 2)
    go_on(ecu, 0.02)
    assert ecu.is_own() and ecu.dropped() == "TimeOut"


def test_an_invalid_frame_changes_nothing_and_any_other_count_is_valid(ecu):
    ecu.send(RELEASE, 0.02, bad_crc)
    ecu.send(RELEASE, 0.01, step=-2)  # the count of the last valid one
    assert ecu.applied == (5, 2)
    ecu.send(RUN._replace(injection_trim_pct=3), 0.2, step=5)
    assert ecu.applied == (3, 2)


@pytest.mark.parametrize("clear", [lambda ecu: ecu.send(RELEASE), lambda ecu: ecu.wait(1.02)])
def test_after_a_drop_it_takes_no_override_until_a_release_or_a_quiet_second(ecu, clear):
    ecu.wait(0.9)
    ecu.send(RUN, 1.2)
    assert ecu.is_own()
    clear(ecu)
    ecu.send(RUN)
    assert ecu.applied == (5, 2)


@pytest.mark.parametrize("sign", [-1, 1])
def test_trim_and_throttle_keep_to_the_scripts_own_limits(ecu, sign):
    ecu.send(RUN._replace(pedal_offset_pct=90 * sign, injection_trim_pct=31 * sign), 0.04)
    assert ecu.applied == (12 * sign, 5 * sign)


def test_it_fixes_no_fuel(ecu):
    ecu.send(RUN._replace(fixed_injection_ms=5.0))
    assert ecu.dropped() == "FixedFuel" and ecu.bench.fuel.add_g == 0


@pytest.mark.parametrize(
    ("readings", "within_s", "cause"),
    [
        ({"Rpm": 0}, 0.01, "Speed"),
        ({"Rpm": None}, 0.01, "Speed"),
        ({"Rpm": 7300}, 0.01, "Speed"),
        ({"Clt": 125}, 0.01, "Hot"),
        ({"Lambda1": 1.25}, 0.65, "LeanOrNoLambda"),
        ({"Lambda1": None}, 0.65, "LeanOrNoLambda"),
    ],
)
def test_it_gives_up_by_itself_while_commands_go_on(ecu, readings, within_s, cause):
    ecu.bench.readings = readings
    ecu.send(RUN, within_s)
    assert ecu.is_own() and ecu.dropped() == cause


def test_the_second_bank_is_watched_too_and_a_misfire_passes(ecu_with):
    ecu = ecu_with(engine={"cylinders": 6, "banks": 2})
    for readings, for_s in 2 * (({"Lambda2": 1.5}, 0.4), ({}, 0.01)):
        ecu.bench.readings = readings
        ecu.send(RUN, for_s)
    assert ecu.applied == (5, 2)
    ecu.bench.faults[Fault.LAMBDA_INVALID] = 2
    ecu.send(RUN, 0.65)
    assert ecu.dropped() == "LeanOrNoLambda"


def test_overrun_cut_off_stays_at_work_and_ends_the_override(ecu):
    ecu.bench.fuel.is_cut = True
    ecu.send(RUN, 0.08)
    assert ecu.dropped() == "FuelCut"


@pytest.mark.parametrize(
    "values",
    [
        TUNE,
        TUNE | {CLOSED_LOOP: 0, "complexWallModel": 1, BETA: 0.9873, THRESHOLDS[0]: 200},
        TUNE | {"ltft.enabled": 0, BETA: 0, THRESHOLDS[0]: 0, THRESHOLDS[1]: 199.99},
    ],
)
def test_a_reload_in_mid_run_restores_the_tune_and_does_not_go_on(ecu_with, values):
    """A burn in mid-run and a later start leave a new script with the same."""
    ecu = ecu_with()
    for name, value in values.items():
        ecu.bench.edit(name, value)
    ecu.send(RUN, 0.1)
    assert not ecu.is_own(values)
    ecu.bench.reload()
    ecu.send(RUN, 0.3)
    assert ecu.is_own(values) and ecu.status["LastDrop"] == "Reloaded"
    ecu.send(RELEASE)
    ecu.send(RUN, 0.05)
    assert ecu.applied == (5, 2)
    ecu.send(RELEASE)
    assert ecu.is_own(values)


def test_a_setting_that_the_tuner_changes_in_mid_run_is_reported_and_stays(ecu):
    ecu.bench.edit(BETA, 0.4)
    ecu.send(RUN, 0.03)
    assert ecu.status["FilmCompensationActive"]
    ecu.send(RELEASE)
    assert ecu.is_own(TUNE | {BETA: 0.4})


@pytest.mark.parametrize("hung_s", [0.15, 1.5])
def test_commands_that_queued_up_while_it_hung_do_not_revive_the_run(ecu, hung_s):
    ecu.bench.is_hung = True
    ecu.send(RUN, hung_s)
    assert ecu.applied[0] == 5
    ecu.bench.is_hung = False
    ecu.send(RUN)
    assert ecu.is_own() and ecu.dropped() == "TimeOut"


@pytest.mark.parametrize(
    "lacking", [{"setEtbAdd"}, {"ltft.enabled", "complexWallModel"}, {"running.fuel", *THRESHOLDS}]
)
def test_it_does_without_what_the_firmware_lacks(ecu_with, lacking):
    ecu = ecu_with(Firmware(lacking=frozenset(lacking | {"fuelInjectionCounter"})))
    own = dict(ecu.bench.tune)
    ecu.bench.readings = dict.fromkeys(("Map", "Iat", "Clt"))
    ecu.send(RUN._replace(injection_trim_pct=1))
    ecu.send(RUN, 0.1)
    assert ecu.applied[0] == 5 and not ecu.status["LambdaAdaptationActive"]
    assert ecu.decoded("EcuSensors")[-1]["ManifoldPressure"] == 655.35
    ecu.send(RELEASE)
    assert ecu.is_own(own)


def test_it_keeps_to_its_bus(ecu_with):
    deaf, wired = ecu_with(setup={"bus": 2}), ecu_with(Firmware(bus=2), setup={"bus": 2})
    for ecu in deaf, wired:
        ecu.send(RUN, 0.05)
    assert deaf.is_own() and not deaf.heard
    assert wired.applied == (5, 2) and wired.status["OverrideActive"]


@pytest.mark.parametrize(("per_cycle", "speed_rpm"), [(1, 900), (1, 3500), (2, 2000)])
def test_each_injection_is_reported_with_the_fuel_that_it_got(ecu_with, per_cycle, speed_rpm):
    sim = {"speed_rpm": speed_rpm, "noise": 0}
    ecu, taken = ecu_with(engine={"injections_per_cycle": per_cycle}, sim=sim), []
    ecu.send(RUN._replace(pedal_offset_pct=0), 0.2)
    take_ms = ecu.bench.fuel.take_ms
    ecu.bench.fuel.take_ms = lambda firing: taken.append(take_ms(firing)) or taken[-1]
    ecu.heard.clear()
    for bit in range(100):
        ecu.send(RUN._replace(pedal_offset_pct=0, injection_trim_pct=8 - 16 * (bit**2 % 7 > 1)))
    sent = ecu.decoded("EcuFuel")
    counts = [it["SegmentCounter"] for it in sent]
    assert counts == [(counts[0] + n) % 256 for n in range(len(counts))]
    assert len(sent) == pytest.approx(speed_rpm / 30, abs=1.5) and max(taken) > 1.15 * min(taken)
    reported_ms = [it["FuelMass"] / 2.69 for it in sent]
    # One injection may be under way as the watch begins.
    assert any(
        reported_ms[skip : skip + 25] == pytest.approx(taken[:25], rel=0.01) for skip in (0, 1)
    )
    assert len(ecu.decoded("EcuSensors")) > 400 and len(ecu.decoded("EcuStatus")) > 40


@pytest.mark.parametrize("call", ["pcall(onTick)", "pairs({})", "string.rep('', 1)", "('a'):len()"])
def test_the_sandbox_has_only_rusefis_subset(ecu_with, call):
    bench = ecu_with(script=f"local x = {call}".encode()).bench
    assert "attempt to" in bench.errors.pop()
