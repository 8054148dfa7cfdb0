"""The virtual ECU that compensates by tables in its memory."""

import shutil
import struct
import subprocess
import sysconfig

import numpy as np
import pytest
from dcmReader.dcm_reader import DcmReader

from mixid.settings import Settings
from mixid.simulator.ecu.lookup import COOLANT, LOAD, SPEED, Lookup
from mixid.simulator.xcp import mapping
from mixid.simulator.xcp.a2l import a2l_text
from mixid.simulator.xcp.bench import XcpBench
from mixid.simulator.xcp.dcm import dcm_path, write_dcm
from mixid.simulator.xcp.labels import FUNCTION_FLAGS
from mixid.simulator.xcp.software import software_for
from mixid_drivers.errors import InputError
from tests.simulator.xcp import settings_of
from tests.support.faults import set_value
from tests.support.parts import program

STRATEGIES = ["x-tau", "film-mass"]


class Ecu(XcpBench):
    """At rest, as in a proof: only load filter and film compensation are on."""

    def __init__(self, strategy, settle_s=1.0, **sim):
        super().__init__(settings_of(sim={"model": "basic"} | sim, strategy=strategy))
        self._off = mapping.command_for(strategy)["disable"]
        self.switch_off(self._off.keys() - set(mapping.compensation_switches(strategy)))
        self.injections_ms(settle_s)
        self.rest_ms = self.value("te_w")

    def switch_off(self, names):
        for name in names:
            set_value(self, name, 0 if self._off[name] == "off" else self._off[name])

    def injections_ms(self, duration_s):
        """Of every firing."""
        usual, times_ms = self.bench.on_firing, []
        self.bench.on_firing = lambda firing: (usual(firing), times_ms.append(self.value_ms()))
        self.advance(self.time_s + duration_s)
        self.bench.on_firing = usual
        return np.array(times_ms)

    def value_ms(self):
        return self._measuring.value("te_w")

    def up_and_down_ms(self):
        steps = []
        for pedal_pct in 3, 0:
            set_value(self, "PEDOFS", pedal_pct)
            steps.append(self.injections_ms(0.8)[:75])
        return steps

    @property
    def functions_off(self):
        return {name for name in FUNCTION_FLAGS if not self.value(name)}


def test_a_lookup_is_linear_between_its_points_and_held_beyond_them():
    table = Lookup([[1, 2, 4], [11, 12, 24]], [(LOAD, [10, 20, 40]), (SPEED, [1000, 2000])])
    points = (1000, 20, 0), (1500, 30, 0), (500, 5, 0), (9000, 90, 0), (1250, 90, 0)
    assert [table.at(point) for point in points] == [2, 10.5, 1, 24, 9]
    assert Lookup([[3, 1]], [(COOLANT, [0, 80])]).at((0, 0, 20)) == 2.5


@pytest.mark.parametrize(
    ("strategy", "label", "step"),
    [
        *(("x-tau", label, 0) for label in ("WW_LAG", "WW_X", "WW_TAU")),
        *(("film-mass", it, 0) for it in ("KFZKRLF", "KFBAKL", "KFABAK", "ZBALM", "ZUKK", "DUKK")),
        *(("film-mass", label, 1) for label in ("KFVAKL", "KFAVAK", "ZVALM")),
    ],
)
def test_each_table_acts_in_its_direction(strategy, label, step):
    factory, changed = Ecu(strategy), Ecu(strategy, settle_s=0)
    set_value(changed, label, 3 if label == "DUKK" else np.min(changed.value(label)) / 2)
    changed.injections_ms(1)
    up, down = np.abs(np.subtract(factory.up_and_down_ms(), changed.up_and_down_ms())).max(axis=1)
    assert (up, down)[step] > 0.002 * factory.rest_ms
    assert step == 0 or up < 1e-9


def test_only_the_cells_around_the_point_act():
    factory, far, near = (Ecu("x-tau") for _ in range(3))
    cells = np.reshape(factory.value("WW_X"), (12, 8))  # 2000 rpm and 50 to 56% lie in this block
    block = np.zeros((12, 8), bool)
    block[3:5, 4:7] = True
    set_value(far, "WW_X", np.where(block, cells, 0).ravel().tolist())
    set_value(near, "WW_X", np.where(block, 0, cells).ravel().tolist())
    expected = factory.up_and_down_ms()
    assert np.array_equal(far.up_and_down_ms(), expected)
    assert not np.allclose(near.up_and_down_ms(), expected, rtol=0.01)


def test_a_step_of_the_film_mass_injects_the_difference():
    ecu = Ecu("film-mass")
    set_value(ecu, "KFBAKL", 2)
    set_value(ecu, "DUKK", 0)
    set_value(ecu, "WFRL", [mass_pct + 30 for mass_pct in ecu.value("WFRL")])
    extra_pct = ecu.value("rlp_w") * (ecu.injections_ms(2) / ecu.rest_ms - 1)
    assert extra_pct.sum() == pytest.approx(2 * 30, rel=0.001)


def test_with_no_gain_a_new_film_mass_drains_away_unseen():
    ecu = Ecu("film-mass")
    gains = {name: ecu.value(name) for name in ("KFBAKL", "KFVAKL")}
    ecu.switch_off(gains)
    set_value(ecu, "WFRL", [2 * mass_pct for mass_pct in ecu.value("WFRL")])
    assert ecu.injections_ms(2) == pytest.approx(ecu.rest_ms)
    for name, values in gains.items():
        set_value(ecu, name, values)
    assert ecu.injections_ms(0.2) == pytest.approx(ecu.rest_ms, rel=0.001)


def test_the_films_outlast_a_write_so_a_new_x_injects_the_difference():
    ecu = Ecu("x-tau")
    set_value(ecu, "WW_TAU", 0.12)
    set_value(ecu, "WW_X", 0.25)
    ecu.injections_ms(1.5)
    set_value(ecu, "WW_X", 0.5)
    extra = (ecu.injections_ms(1.5) / ecu.rest_ms - 1).sum()
    assert extra == pytest.approx(6 * 0.25 / (1 - np.exp(-0.06 / 0.12)), rel=0.001)


@pytest.mark.parametrize(
    ("strategy", "values"), [("x-tau", {"WW_X": 0.8, "WW_TAU": 0.02}), ("film-mass", {"WFRL": 0})]
)
def test_a_careless_write_cuts_the_fuel_but_never_below_nothing(strategy, values):
    ecu = Ecu(strategy)
    for name, value in values.items():
        set_value(ecu, name, value)
    assert ecu.injections_ms(1).min() == 0


@pytest.mark.parametrize("coolant_c", [-20, 90])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_compensation_goes_off_and_on_again_with_no_pulse(strategy, coolant_c):
    ecu = Ecu(strategy, coolant_c=coolant_c)
    assert set(FUNCTION_FLAGS) - ecu.functions_off == {"B_uk", "B_rlf"}
    switches = {name: ecu.value(name) for name in mapping.compensation_switches(strategy)}
    ecu.switch_off(switches)
    assert ecu.injections_ms(0.2) == pytest.approx(ecu.rest_ms, rel=0.001)
    assert ecu.functions_off == set(FUNCTION_FLAGS)
    set_value(ecu, "PEDOFS", 3)
    assert ecu.injections_ms(3)[15:] == pytest.approx(1.12 * ecu.rest_ms, rel=0.001)
    for name, value in switches.items():
        set_value(ecu, name, value)
    assert ecu.injections_ms(0.5) == pytest.approx(1.12 * ecu.rest_ms, rel=0.002)


def test_a_cold_engine_gets_more_for_its_film():
    def extra(coolant_c):
        ecu = Ecu("film-mass", coolant_c=coolant_c)
        return ecu.up_and_down_ms()[0].sum() / ecu.rest_ms

    assert extra(20) > extra(90) + 0.3


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_no_record_overlaps_another_and_every_default_is_on_its_step(strategy):
    software, ecu = software_for(strategy), Ecu(strategy, settle_s=0)
    ecu.reset()
    for label in (*software.characteristics, *software.shared_axes):
        assert np.ravel(ecu.value(label.name)) == pytest.approx(label.default), label.name
        for axis, points in zip(label.axes, label.axis_points(ecu.calibration()), strict=True):
            assert points == pytest.approx(axis.points), label.name


def described(text, keyword, name):
    """The words of a block of the A2L, and the address among them."""
    words = text.split(f"/begin {keyword} {name}")[1].split(f"/end {keyword}")[0].split()
    return " ".join(words), next((int(it, 16) for it in words if it.startswith("0x")), None)


@pytest.mark.parametrize(("order", "code"), [("little", "<"), ("big", ">")])
def test_the_a2l_tells_where_each_cell_and_each_point_lies(order, code):
    settings = settings_of(strategy="x-tau", byte_order=order)
    text, page = a2l_text(settings), XcpBench(settings).calibration()

    def record(keyword, name, layout, *told):
        words, address = described(text, keyword, name)
        layout_name = next(it for it in words.split() if it.startswith(("map_", "axis_")))
        words += described(text, "RECORD_LAYOUT", layout_name + "\n")[0]
        assert all(it in words for it in told), words
        return struct.unpack_from(code + layout, page, address - 0x81C000)

    lag = record("CHARACTERISTIC", "WW_LAG", "82B", "AXIS_PTS_Y 4", "VALUES 5 UBYTE COLUMN_DIR")
    assert (lag[:4], lag[10:12]) == ((8, 8, 680 / 40, 1200 / 40), (9.75 / 0.75, 18 / 0.75))
    assert (lag[18], lag[19], lag[26]) == (178, 171, 149)  # then the next load; the next speed
    x = record("CHARACTERISTIC", "WW_X", "96B", "REF SRL08WW", "VALUES 1 UBYTE ROW_DIR")
    assert (x[0], x[7], x[88]) == (116, 86, 101)  # then the highest load; the highest speed
    tau = record("CHARACTERISTIC", "WW_TAU", "88B", "DIST 15 15 11", "VALUES 1 UBYTE COLUMN_DIR")
    assert (tau[0], tau[7], tau[80]) == (82, 56, 21)
    speeds = record("AXIS_PTS", "SNM12WW", "Bx2H", "nmot_w", "AXIS_PTS_X 2 UWORD")
    assert speeds == (12, 4 * 700, 4 * 1000)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_a2l_is_valid_and_has_the_labels_of_the_mapping(tmp_path, strategy):
    command, calibration = mapping.command_for(strategy), mapping.calibration_for(strategy)
    xcp = {"a2l": tmp_path / "ecu.a2l", "watchdog": "none", "command": command}
    sim = {"xcp": {"strategy": strategy}}
    settings = Settings.model_validate({"xcp": xcp, "calibration": calibration, "sim": sim})
    settings.xcp.a2l.write_text(text := a2l_text(settings))
    a2ltool = shutil.which("a2ltool", path=sysconfig.get_path("scripts")) or program("a2ltool")
    arguments = [a2ltool, settings.xcp.a2l, "--check", "--strict"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "No problems found" in done.stdout
    for name in (*command["disable"], *calibration["labels"].values()):
        assert text.count(f"CHARACTERISTIC {name} ") == 1
    assert ("FIX_AXIS_PAR 0 8 26" in text) == (strategy == "film-mass")


def test_the_dcm_has_the_factory_values_and_replaces_no_file_of_the_user(tmp_path):
    def read(strategy):
        sim = {"xcp": {"strategy": strategy}}
        settings = Settings.model_validate({"xcp": {"a2l": tmp_path / "ecu.a2l"}, "sim": sim})
        write_dcm(settings)
        (reader := DcmReader()).read(str(dcm_path(settings)))
        return reader

    (x,) = read("x-tau").get_group_characteristic_maps()
    assert (x.name, x.values[700][102], x.values[6500][9]) == ("WW_X", 86 / 256, 101 / 256)
    gain = {it.name: it for it in read("film-mass").get_characteristic_maps()}["KFBAKL"]
    assert (gain.values[680][-30], gain.values[6520][105]) == (2.5625, 1)
    (tmp_path / "ecu_factory.dcm").write_text("KONSERVIERUNG_FORMAT 2.0\n")
    with pytest.raises(InputError, match="not replaced"):
        read("x-tau")
