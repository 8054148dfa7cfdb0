"""The tables of each strategy, with factory values as rough as those from another engine."""

from collections.abc import Callable
from itertools import product

from mixid.simulator.xcp.labels import (
    COARSE_SPEED,
    COM_AXIS,
    FIX_AXIS,
    LOAD,
    SPEED,
    SWORD,
    TEMPERATURE,
    UBYTE,
    UWORD,
    Axis,
    Conversion,
    Label,
)

COARSE_LOAD = Conversion("rel_ub_q0p75", "RAT_FUNC", "%", 0.75)
LAG = Conversion("t_ub_q2ms", "RAT_FUNC", "ms", 2)
EVAPORATION = Conversion("t_ub_q0p004", "LINEAR", "s", 0.004)
SHARE = Conversion("fak_ub_b1", "RAT_FUNC", "", 1 / 256)
GAIN = Conversion("fak_ub_b16", "RAT_FUNC", "", 1 / 16)
RELEASE = Conversion("fak_ub_b0p125", "RAT_FUNC", "", 1 / 2048)
MASS = Conversion("rel_uw_q0p094", "RAT_FUNC", "%", 0.09375)
DEAD_BAND = Conversion("rel_sw_q0p188", "RAT_FUNC", "%", 0.1875)


def _table(
    name: str,
    meaning: str,
    conversion: Conversion,
    factory: Callable[..., float],
    *axes: Axis,
    data_type: str = UBYTE,
    by_rows: bool = False,
) -> Label:
    """`factory` gives the value at a point of the axes. The label has no place in memory yet."""
    order = -1 if by_rows else 1
    points = product(*[axis.points for axis in axes][::order])
    step = conversion.step
    values = tuple(round(factory(*point[::order]) / step) * step for point in points)
    return Label(
        name, meaning, 0, data_type, conversion, default=values, axes=axes, by_rows=by_rows
    )


def _fixed(measurement: str, conversion: Conversion, first: float, step: float, count: int) -> Axis:
    return Axis(measurement, conversion, tuple(first + step * n for n in range(count)), FIX_AXIS)


def _lag_map(name: str, speed: str) -> Label:
    return _table(
        name,
        "Time constant of the load filter",
        LAG,
        lambda speed_rpm, load_pct: 300_000 / max(speed_rpm, 1000) * (1.25 - load_pct / 160),
        Axis(speed, COARSE_SPEED, (680, 1200, 1720, 2280, 3000, 3920, 5120, 6520)),
        Axis("rlp_w", COARSE_LOAD, (9.75, 18, 26.25, 35.25, 45, 57, 75, 100.5)),
    )


_SHARED_LOAD = Axis("rlp_w", LOAD, (9, 16.5, 24, 33, 43.5, 55.5, 73.5, 102), COM_AXIS, "SRL08WW")
_SHARED_SPEED = Axis(
    "nmot_w",
    SPEED,
    (700, 1000, 1350, 1750, 2200, 2700, 3250, 3800, 4400, 5050, 5750, 6500),
    COM_AXIS,
    "SNM12WW",
)

X_TAU = {
    "lag": _lag_map("WW_LAG", "nmot_w"),
    # Below one half, the compensation is stable with any time constant.
    "x": _table(
        "WW_X",
        "Share of the fuel that wets the wall",
        SHARE,
        lambda load_pct, speed_rpm: 0.47 - load_pct / 800 - speed_rpm / 100_000,
        _SHARED_LOAD,
        _SHARED_SPEED,
        by_rows=True,
    ),
    "tau": _table(
        "WW_TAU",
        "Time constant of the wall film",
        EVAPORATION,
        lambda speed_rpm, load_pct: (0.05 + 140 / speed_rpm) * (1.2 - load_pct / 250),
        _fixed("nmot_w", COARSE_SPEED, 600, 600, 11),
        _fixed("rlp_w", COARSE_LOAD, 9, 13.5, 8),
    ),
}

_COOLANT = Axis("tmot", TEMPERATURE, (-30, -15, 0, 15, 30, 45, 60, 81, 105))
_SPEED = Axis("nmot", COARSE_SPEED, (680, 1240, 1840, 2640, 3640, 4840, 6520))
_RELEASE_COOLANT = Axis("tmot", TEMPERATURE, (-30, -9, 12, 33, 54, 75, 99))


def _cold(coolant_c: float) -> float:
    """0 on a warm engine, and 1 at 20 °C."""
    return max(80 - coolant_c, 0) / 60


def _gain(name: str, meaning: str, warm: float) -> Label:
    def gain(coolant_c: float, speed_rpm: float) -> float:
        return warm * (1 + 1.25 * _cold(coolant_c)) * (0.85 + speed_rpm / 20_000)

    return _table(name, meaning, GAIN, gain, _COOLANT, _SPEED)


def _short_share(name: str, meaning: str, warm: float) -> Label:
    def share(coolant_c: float, speed_rpm: float) -> float:
        return warm / (1 + 0.6 * _cold(coolant_c)) - speed_rpm / 80_000

    return _table(name, meaning, SHARE, share, _COOLANT, _SPEED)


def _long_release(name: str, meaning: str, warm: float) -> Label:
    return _table(
        name, meaning, RELEASE, lambda coolant_c: warm / (1 + _cold(coolant_c)), _RELEASE_COOLANT
    )


FILM_MASS = {
    "lag": _lag_map("KFZKRLF", "nmot"),
    "mass": _table(
        "WFRL",
        "Mass of the wall film",
        MASS,
        lambda load_pct: load_pct * (6 - load_pct / 100),
        _fixed("rlp_w", LOAD, 0, 6, 26),
        data_type=UWORD,
    ),
    "gain_up": _gain("KFBAKL", "Gain of the film compensation in acceleration", 0.875),
    "gain_down": _gain("KFVAKL", "Gain of the film compensation in deceleration", 0.75),
    "short_share_up": _short_share("KFABAK", "Short share in acceleration", 0.6),
    "short_share_down": _short_share("KFAVAK", "Short share in deceleration", 0.5),
    "long_release_up": _long_release("ZBALM", "Release of the long store in acceleration", 0.06),
    "long_release_down": _long_release("ZVALM", "Release of the long store in deceleration", 0.05),
    "short_release": _table("ZUKK", "Release of the short store", SHARE, lambda: 0.5),
    "dead_band": _table(
        "DUKK", "Dead band of the short store", DEAD_BAND, lambda: 0.1875, data_type=SWORD
    ),
}
