"""From settings, an A2L and a dataset or an ECU's bytes to a Calibration, and back."""

import struct

import numpy as np
import pytest

from mixid.ecu.tables import describe_tables
from mixid.ecu.tables_entries import cells_from, entry_of
from mixid_drivers.datasets.dataset import WRITERS, Dataset
from mixid_drivers.errors import InputError
from tests.a2l.files import read_text
from tests.support.described_tables import A2L, DCM, memory_of, settings_with

ECU = read_text(A2L)
TABLES = describe_tables(settings_with(), ECU)
X = [[0.125, 0.1875, 0.25], [0.3125, 0.375, 0.4375]]


def in_memory():
    return TABLES.in_memory(memory_of(TABLES.spans))


def in_dataset(text=DCM, tables=TABLES):
    return tables.in_dataset(Dataset("base.dcm", text))


@pytest.mark.parametrize("source", [in_memory, in_dataset])
def test_a_calibration_is_in_mixids_units(source):
    lag, x, tau = TABLES.calibration(source()).tables.values()
    assert (lag.values.shape, lag.values, lag.limits, lag.levels) == ((), 0.0625, (0, 1), None)
    assert [(name, points.tolist()) for name, points in x.axes] == [
        ("load", [30, 60]),
        ("speed", [1000, 2000, 6000]),
    ]
    assert x.values == pytest.approx(np.array(X))
    assert x.levels == pytest.approx(np.arange(231) / 256)
    assert tau.inputs == ("coolant",)
    assert tau.axes[0].points == pytest.approx([-20, 30, 90])
    assert (*tau.values, *tau.limits) == pytest.approx((0.4, 0.2, 0.1, 0, 1.02))


def test_the_way_back_to_the_cells():
    present = in_memory()
    old = TABLES.calibration(present)
    assert TABLES.cells(old, present) == {label: it.cells for label, it in present.items()}
    new = old.holding({"LAG": 0.1, "X": np.array(X) * [[1], [2]], "TAU": [0.4, 0.2, 1.02]})
    assert TABLES.cells(new, present) == {
        "LAG": struct.pack("<f", 0.1),
        "X": bytes([32, 48, 64, 160, 192, 224]),
        "TAU": bytes([100, 50, 255]),
    }
    assert [it.span.address for it in present.values()] == [0x20, 0x37, 0x50]
    with pytest.raises(InputError, match=r"X: 93\.75 is beyond"):
        TABLES.cells(old.holding({"X": np.array(X) * 3}), present)


@pytest.mark.parametrize("kind", WRITERS)
def test_written_values_give_the_same_cells(kind):
    present, rng = in_memory(), np.random.default_rng(1)
    old = TABLES.calibration(present)
    for _ in range(10):
        tables = old.tables.items()
        new = old.holding({n: t.rounded(rng.uniform(-0.1, 1.1, t.values.shape)) for n, t in tables})
        dataset = Dataset("new", WRITERS[kind](TABLES.entries(new, present)))
        assert [entry.label for entry in dataset.entries()] == ["LAG", "X", "TAU"]
        cells = {label: cells_from(dataset, ECU.table(label), it) for label, it in present.items()}
        assert cells == TABLES.cells(new, present)


def test_a_falling_axis_and_untouched_cells_come_back_as_they_were():
    text = DCM.replace("253.15 303.15 363.15", "363.15 303.15 253.15").replace(
        "400 200 1", "1 201 4"
    )
    present = in_dataset(text)
    old = TABLES.calibration(present)
    assert old.tables["TAU"].values == pytest.approx([0.4, 0.201, 0.001])
    new = old.holding({"TAU": old.tables["TAU"].values * [2, 1, 1]})
    tau = TABLES.entries(new, present)[2]
    assert (tau.axes[0].points, tau.values) == ((363.15, 303.15, 253.15), (1, 201, 800))
    cells = cells_from(Dataset("base", text), ECU.table("TAU"), in_memory()["TAU"])
    assert list(cells) == [100, 50, 0]


def test_a_cdfx_may_name_a_shared_axis_and_not_list_it():
    entries = Dataset("base", DCM).entries()
    text = WRITERS["cdfx"](entries)
    listed = text[text.index("</SW-INSTANCE-REF>") :].partition("</SW-AXIS-CONT>")[0]
    text = text.replace(listed, "</SW-INSTANCE-REF>")
    assert in_dataset(text)["TAU"].points[0].tolist() == [253.15, 303.15, 363.15]
    with pytest.raises(InputError, match="TAU: its X axis has 0 points in TEMPS, not 3"):
        in_dataset(text.replace("<SHORT-NAME>TEMPS", "<SHORT-NAME>OTHER"))
    with pytest.raises(InputError, match="shared axis OTHER, but TEMPS in the A2L"):
        in_dataset(text.replace("REF>TEMPS", "REF>OTHER"))


def test_tables_must_agree_on_a_shared_axis():
    tables = describe_tables(settings_with(labels={"lag": "MIXED", "tau": "TAU"}), ECU)
    text = DCM.replace("VERTEILUNG TEMPS", "VERTEILUNG OTHER")
    assert list(in_dataset(text, tables)) == ["MIXED", "TAU"]
    with pytest.raises(InputError, match=r"TAU: .* shared axis TEMPS than MIXED"):
        in_dataset(text.replace("ST/Y 303.15", "ST/Y 313.15"), tables)


def test_units_and_inputs_from_the_settings():
    inputs = {"speed": "n_eng", "coolant_temperature": {"label": "t_cool", "offset": 5}}
    settings = settings_with(
        {"xcp": {"a2l": "ecu.a2l", "inputs": inputs}},
        labels={"tau": ["TAU", {"label": "BARE", "unit": "ms"}], "x": "X"},
        axes={"pressure": {"label": "X.X", "unit": "kPa"}},
        fixed={"lag": 0.05},
    )
    tables = describe_tables(settings, ECU)
    found = tables.calibration(in_dataset(DCM + "FESTWERT BARE\nWERT 70\nEND", tables))
    assert (found.table("tau", 2).values, found.fixed) == (pytest.approx(0.07), {"lag": 0.05})
    assert found.table("tau", 1).axes[0].points == pytest.approx([-15, 35, 95])
    assert found.table("x", 2).inputs == ("pressure", "speed")


def test_a_label_may_serve_rising_and_falling_load():
    labels = {"mass": "MASS", "short_share_up": "X", "short_share_down": "X"}
    tables = describe_tables(settings_with(strategy="film-mass", labels=labels), ECU)
    assert list(tables.tables) == ["MASS", "X"]
    assert tables.tables["MASS"].limits == (0, 150)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"labels": {"x": "NMAX"}}, 'labels.x: NMAX is in "1/min", so it is no share'),
        ({"labels": {"tau": "X"}}, 'X is in "%", so it is no time'),
        ({"labels": {"tau": "BARE"}}, 'BARE has no unit.* label = "BARE", unit'),
        ({"labels": {"x": "MODE"}}, "MODE has a verbal table"),
        ({"labels": {"x": "LOCKED"}}, "LOCKED is read-only"),
        ({"labels": {"x": "CUBE"}}, "CUBE .* is a CUBOID"),
        ({"labels": {"x": "TRIMS"}}, "TRIMS is a block"),
        ({"labels": {"x": "TWICE"}}, "TWICE has load on both axes"),
        ({"labels": {"x": "HIGH"}}, "HIGH holds 96 to 99 %, .* no choice .* 0 to 95"),
        ({"labels": {"x": "Y", "tau": "TAO"}}, "no characteristic Y.* nearest: TAU"),
        ({"labels": {"lag": "TAU", "tau": "TAU"}}, "labels.tau: TAU is lag too"),
        ({"labels": {"tua": "TAU"}}, r"tua is no quantity of x-tau \(did you mean tau"),
        ({"axes": {"speed": "n_eng", "load": "r_load"}}, "TAU has an axis X that is over t_cool"),
        ({"labels": {"tau": "TAU"}, "axes": {"speed": "t_cool"}}, 'no speed .* unit "K"'),
        ({"strategy": "xtau"}, "did you mean x-tau"),
        ({"strategy": "film-mass", "labels": {"mass": "HIGH"}}, "HIGH has no load axis"),
        ({"fixed": {"lagg": 0.1}}, "fixed: lagg .*did you mean lag"),
        ({"fixed": {"lag": 0.1}}, "lag has a label too"),
        ({"labels": {"x": "X"}, "fixed": {"tau": 80}}, "tau is 80, but must be from 0 to 2 s"),
        (
            {"labels": {"lag": ["LAG", "TAU"]}, "sections": {"engine": {"banks": 1}}},
            "engine.banks is 1",
        ),
    ],
)
def test_a_label_that_does_not_suit_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        describe_tables(settings_with(**keys), ECU)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("FESTWERT LAG", "FESTWERT LAG2", "has no label LAG; the nearest: LAG2"),
        ("FESTWERT LAG", "FESTWERTEBLOCK LAG 1", "line 2: LAG: it is a block .* a single value"),
        ('W "ms"', 'W "s"', 'line 18: TAU: the unit of its values is "s", not "ms"'),
        ('W "%"', 'W "-"', 'X: the unit of its values is "-", not "%"'),
        ('X "K"', 'X "°C"', 'TAU: the unit of its X axis is "°C", not "K"'),
        ("ST/Y 2000", "ST/Y 7000", "X: its Y axis is not strictly monotonic: 1000, 7000, 6000"),
        ("363.15\n   WERT 4", "373.15\n   WERT 4", "373.15 for TEMPS, which has"),
        ("WERT 0.0625", 'TEXT "slow"', "LAG: it has no verbal table"),
        ("GRUPPENKENNLINIE TAU 3", "KENNLINIE TAU 4\nST/X 9\nWERT 1", "4 values, but 3 in the A2L"),
    ],
)
def test_a_dataset_that_does_not_suit_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        in_dataset(DCM.replace(old, new))


def test_a_fixed_axis_must_be_the_a2ls():
    tables = describe_tables(settings_with(labels={"tau": "MIXED"}), ECU)
    assert in_dataset(DCM, tables)["MIXED"].values.shape == (3, 3)
    with pytest.raises(InputError, match="X axis is 0, 50, 96, but 0, 48, 96 in the A2L"):
        in_dataset(DCM.replace("0 48 96", "0 50 96"), tables)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ST/Y 2000", "ST/Y 2040", "is 1000, 2040, 6000, but 1000, 2000, 6000 in the ECU"),
        ("X 2 3", "X 2 4\nST/Y 40\nWERT 1 1", "2 by 4 values, but 2 by 3 in the ECU"),
        ("43.75", "91", "line 6: X: 91 % is beyond the A2L's limits, 0 to 90"),
    ],
)
def test_only_a_dataset_with_the_ecus_axes_and_limits_gives_cells(old, new, message):
    with pytest.raises(InputError, match=message):
        cells_from(Dataset("base", DCM.replace(old, new)), ECU.table("X"), in_memory()["X"])


def test_any_label_has_the_plain_way():
    mode = ECU.table("MODE")
    stored = mode.read(memory_of(mode.spans))
    assert entry_of(mode, stored).values == ("off",)
    assert cells_from(Dataset("base", DCM), mode, stored) == b"\1"


def test_two_labels_of_one_memory_are_refused():
    tables = describe_tables(settings_with(), read_text(A2L.replace("CURVE 0x50", "CURVE 0x20")))
    with pytest.raises(InputError, match="LAG and TAU share memory"):
        tables.in_memory(memory_of(tables.spans))
