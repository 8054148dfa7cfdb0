"""Tables in which signals have time columns of their own."""

import itertools

import numpy as np
import pytest

from mixid_drivers.errors import InputError
from tests.inputs.test_tables import BODY, EXPECTED, MAPPING, NAMES, SETTINGS, UNITS
from tests.support.inputs import assert_same_readings, read, settings_from


def readings(start_s, period_s, first, step):
    steps = np.arange(round(4 / period_s))
    return np.column_stack((start_s + period_s * steps, first + step * (steps % 32)))


SIGNALS = {
    "speed": readings(0.001, 0.02, 2000, 1),
    "air_flow": readings(0, 0.002, 100, 0.25),
    "lambda_1": readings(0.033, 0.005, 1, 1 / 256),
    "injection_time": readings(0.007, 0.02, 4, 0.125),
}
TITLES = ("n [rpm]", "air [kg/h]", "lambda", "ti [ms]")


def text(titles, columns, delimiter=",", fill="", trim=False):
    cells = [[f"{value:.10g}" for value in column] for column in columns]
    rows = [titles, *itertools.zip_longest(*cells, fillvalue=fill)]
    lines = (delimiter.join(row) for row in rows)
    return "".join((line.rstrip(delimiter) if trim else line) + "\n" for line in lines)


def paired(time_title, signals=SIGNALS, order=1, **style):
    titles, columns = [], []
    for number, (title, pairs) in enumerate(zip(TITLES, signals.values(), strict=True)):
        titles += [time_title.format(number=number, name=title.split()[0]), title][::order]
        columns += list(pairs.T)[::order]
    return text(titles, columns, **style)


LAYOUTS = {
    "equal": paired("time [s]"),
    "numbered": paired("Time.{number} [s]"),
    "short": paired("t{number} [s]"),
    "named-for-the-signal": paired("time_{name} [s]"),
    "after-the-signal": paired("{name} time [s]", order=-1),
    "equal-after-the-signal": paired("time [s]", order=-1),
    "any-names": paired("raster{number} [s]"),
    "labview": paired("X_Value", delimiter="\t"),
    "rows-end-early": paired("time [s]", delimiter=";", trim=True),
    "filled-with-nan": paired("time [s]", fill="NaN"),
    "filled-with-zeros": paired("time [s]", fill="0"),
    "numbered-rows": "".join(
        f"{number or ''},{line}" for number, line in enumerate(paired("time [s]").splitlines(True))
    ),
    "times-first": text(
        [f"t_{title.split()[0]} [s]" for title in TITLES] + list(TITLES),
        [pairs[:, side] for side in (0, 1) for pairs in SIGNALS.values()],
    ),
}


@pytest.mark.parametrize("content", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("time", ["", 'time = "time"'])
def test_each_signal_has_its_own_time(table, content, time):
    found, notes = read(table(content), settings_from(MAPPING + time))
    assert not notes
    assert_same_readings(found, SIGNALS)


@pytest.mark.parametrize(
    "names", [("t_ecu", "t_hfm", "t_meter"), ("time", "Time 2ms", "meter time"), ("Zeit",) * 3]
)
def test_a_time_for_each_raster_in_its_own_unit(table, names):
    signals = SIGNALS | {"injection_time": readings(0.001, 0.02, 4, 0.125)}
    n, air, lambda_, ti = (pairs.T for pairs in signals.values())
    titles = [f"{names[0]} [s]", TITLES[0], TITLES[3], f"{names[1]} [ms]", TITLES[1]]
    titles += [f"{names[2]} [s]", TITLES[2]]
    content = text(titles, [*n, ti[1], 1000 * air[0], air[1], *lambda_])
    assert_same_readings(read(table(content), SETTINGS)[0], signals)


def test_etas_has_a_common_time_and_empty_pairs_in_between(table):
    rows = sorted(
        (round(time_s, 6), number, value)
        for number, pairs in enumerate(SIGNALS.values())
        for time_s, value in pairs
    )
    content = ",".join(["time [s]", *(f"time [s],{title}" for title in TITLES)]) + "\n"
    content += "".join(
        f"{time_s}{',,' * number},{time_s},{value}{',,' * (3 - number)}\n"
        for time_s, number, value in rows
    )
    found, notes = read(table(content), SETTINGS)
    assert not notes
    assert_same_readings(found, SIGNALS)


def test_the_settings_give_all_times_their_unit(table):
    path = table(paired("time"))
    with pytest.raises(InputError, match="time has no unit"):
        read(path, SETTINGS)
    settings = settings_from(MAPPING + 'time = { signal = "time", unit = "s" }')
    assert_same_readings(read(path, settings)[0], SIGNALS)


@pytest.mark.parametrize("time_s", [99, -5])
def test_a_damaged_time_costs_one_reading(table, time_s):
    damaged = SIGNALS["lambda_1"].copy()
    damaged[300, 0] = time_s
    content = paired("time [s]", SIGNALS | {"lambda_1": damaged})
    found, notes = read(table(content), SETTINGS)
    assert notes == ["damaged timestamps skipped: 1, the first at line 302"]
    assert_same_readings(found, SIGNALS | {"lambda_1": np.delete(damaged, 300, axis=0)})


def test_measurements_in_a_row_stay_apart(table):
    twice = {key: np.vstack((pairs, pairs)) for key, pairs in SIGNALS.items()}
    found, (note,) = read(table(paired("time [s]", twice)), SETTINGS)
    assert note.startswith("places where the clock goes back: 1,")
    assert_same_readings(found, twice)

    with pytest.raises(InputError, match="goes back in some time columns but not in all"):
        read(table(paired("time [s]", twice | {"speed": SIGNALS["speed"]})), SETTINGS)


def with_second_time(name, spell):
    """The plain table with one more column in seconds, after speed."""
    cells = [name, "s", *(spell(k / 20) for k in range(40))]
    rows = [line.split(",") for line in (NAMES + UNITS + BODY).splitlines()]
    return "".join(
        ",".join([*row[:2], str(cell), *row[2:]]) + "\n"
        for row, cell in zip(rows, cells, strict=True)
    )


@pytest.mark.parametrize(
    ("name", "spell"),
    [
        ("Run Time", lambda s: 70 + int(s)),
        ("ECU Time", lambda s: s),
        ("Dwell", lambda s: 1 + s / 500),
    ],
)
def test_other_columns_in_seconds_are_no_times(table, name, spell):
    found, notes = read(table(with_second_time(name, spell)), SETTINGS)
    assert not notes
    assert_same_readings(found, EXPECTED)


@pytest.mark.parametrize("name", ["Meter Time", "tMeter", "clock"])
def test_a_second_clock_that_may_be_a_signals_own_is_not_passed_over(table, name):
    path = table(with_second_time(name, lambda s: round(s + 0.03, 3)))
    with pytest.raises(InputError, match=f"either Time or {name} may be the time of air"):
        read(path, SETTINGS)
    found, notes = read(path, settings_from(MAPPING + 'time = "Time"'))
    assert notes == [f"the column {name} looks like a time, but Time is used in its place"]
    assert_same_readings(found, EXPECTED)


def test_an_uptime_is_only_noted(table):
    found, (note,) = read(table(with_second_time("Uptime", lambda s: 600 + s)), SETTINGS)
    assert "Uptime looks like a time" in note
    assert_same_readings(found, EXPECTED)
