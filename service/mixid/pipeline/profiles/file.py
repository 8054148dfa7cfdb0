"""A bench profile as a file in TOML, which people may read and edit. See docs/profile.md."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ConfigDict, Field, ValidationError

from mixid.estimation.filter import parameters as p
from mixid.estimation.profile import trends
from mixid.estimation.profile.learning import MAX_LOG_ODDS
from mixid.model.sensor import SHAPE_LAGS_S, SHAPE_NAMES, WARMING_LAGS_S
from mixid.results.profile import Coefficient, Profile
from mixid.sampling.samples import MID_MAP
from mixid.settings import Settings
from mixid.settings.engine import EstimatorSettings
from mixid.settings.load import read_toml
from mixid.settings.section import Section
from mixid_drivers.errors import InputError
from mixid_drivers.nearest import nearest_names

FORMAT = 1
FIRST_LINE = "# A bench profile of mixid, for the setting estimator.profile."
MIN_STD = 1e-9
MIN_EIGENVALUE = 1e-7

MEANINGS = {
    "sensor_time_constant_s": "The lambda sensor's time constant, in s",
    "sensor_asymmetry": "The share by which it is longer towards lean and shorter towards rich",
    "mixing_s": "A second lag ahead of the sensor: mixing in the exhaust, the meter's filter, in s",
    "transport_flow_share": "The share of the dead time that goes inversely with the air flow",
    "residual_share": "The share of a cylinder's exhaust that is left from its last cycle",
    "residual_curvature": "Whether that gas mixes as 1 / lambda (1) or as lambda (0)",
    "exhaust_curvature": "The same for the exhaust and the sensor",
    **{
        name: f"The weight of a further lag of {1000 * lag_s:g} ms in exhaust and meter"
        for name, lag_s in zip(SHAPE_NAMES, SHAPE_LAGS_S, strict=True)
    },
    "injection_lead_cycles": "From an injection's mark to its cylinder's intake, in units of 720°",
    "air_age_s": "The age of the air signal at its timestamps, in s",
    "hfm_lag_s": "The HFM's lag, in s",
    "hfm_tail_share": "The share of the HFM's reading that follows slowly",
    "film_load_exponent": "The slow film's time constant goes with manifold pressure to this power",
    "film_steady_evaporation": "Whether that film evaporates always (1) or in the intake only (0)",
    "rail_droop": "The share of injector flow that is lost per share of manifold pressure gained",
    "air_gain": "The small-signal gain from the HFM to the manifold",
    "pressure_lag_s": "The lag of the manifold pressure sensor, in s",
    "pressure_age_s": "With no HFM: how far the pressure's signal trails the manifold, in s",
    "charge_per_pressure": "With no HFM: the relative swing of the charge over the pressure's",
    **{
        p.TABLE[
            index
        ].name: f"The pressure's overshoot that decays in {lag_s:g} s, as the air cools"
        for index, lag_s in zip(p.WARMING, WARMING_LAGS_S, strict=True)
    },
}

_TERMS = {".".join(term.key): term for term in trends.TERMS}
_CURE = "repair it, or make a new one with `mixid learn`"


class _Number(Section):
    value: float
    std: float


class _Correlation(Section):
    order: list[str]
    rows: list[list[float]]


class _File(Section):
    """Any other key is a parameter, with its terms."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, dict[str, _Number]]

    format: int = Field(ge=1)
    results: int = Field(ge=0)
    cylinder_log_odds: float = Field(ge=-MAX_LOG_ODDS, le=MAX_LOG_ODDS)
    correlation: _Correlation


def configured_profile(settings: Settings) -> Profile | None:
    """The profile that the settings name, if their estimator uses one. Raises InputError."""
    path = settings.estimator.profile
    return read_profile(path) if path and settings.estimator.uses_full_model else None


def unused_note(settings: Settings) -> str | None:
    """A sentence if the settings name a profile that their estimator cannot use."""
    return why_unusable(settings.estimator) if settings.estimator.profile else None


def why_unusable(estimator: EstimatorSettings) -> str | None:
    """A sentence if an estimator can use no profile."""
    if estimator.uses_full_model:
        return None
    cause = "the basic model" if estimator.model == "basic" else f"the method {estimator.method}"
    return f"The profile is not used, as {cause} takes none."


def read_profile(path: Path) -> Profile:
    """Raises InputError."""
    table = read_toml(path, "profile")
    try:
        return _profile(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def format_profile(profile: Profile) -> str:
    """The text of its file, which reads back as the same profile."""
    return "\n".join(_lines(profile)) + "\n"


def _lines(profile: Profile) -> Iterator[str]:
    yield FIRST_LINE
    yield f"# As written, its id is {profile.id}. Any edit of a value gives it another."
    yield f"# Levels are at {MID_MAP.speed_rpm:g} rpm and {MID_MAP.load_pct:g}% load."
    yield "# std is the standard deviation. Delete a value, and each run estimates it by itself."
    yield f"format = {FORMAT}"
    yield f"results = {profile.results}  # that it was learnt from, one per run and bank"
    yield f"cylinder_log_odds = {profile.cylinder_log_odds}  # for a film per cylinder"
    for name, group in itertools.groupby(profile.coefficients, lambda each: each.parameter):
        coefficients = list(group)
        yield from ("", f"[{name}]", f"# {MEANINGS[name]}.")
        if formula := _formula(_TERMS[_name(coefficients[0])]):
            yield f"# Over the map: {formula}"
        for each in coefficients:
            yield f"{each.term} = {{ value = {each.value}, std = {each.std} }}"
    yield from ("", "[correlation]", "# Of the values' errors. Leave it as it is.", "order = [")
    yield from (f'  "{_name(each)}",' for each in profile.coefficients)
    yield from ("]", "rows = [")
    yield from (f"  {row[: index + 1]}," for index, row in enumerate(profile.correlation))
    yield "]"


def _formula(term: trends.Term) -> str | None:
    """How a parameter goes over the map, if it does."""
    trend = term.trend
    if not (trend.slope_std or trend.exponent):
        return None
    formula = "level"
    if trend.slope_std:
        formula += " * x^slope" if term.row.is_log else " + slope * ln(x)"
    if trend.exponent:
        formula = f"({formula})" if trend.slope_std else formula
        formula += f" * x^{trend.exponent:g}"
    by = "speed * load" if trend.by == "flow" else trend.by
    return f"{formula}, where x is {by} over that of the level."


def _name(coefficient: Coefficient) -> str:
    return f"{coefficient.parameter}.{coefficient.term}"


def _profile(table: dict[str, Any]) -> Profile:
    version = table.get("format")
    if version is None:
        raise InputError("has no `format`, so it is no profile; make one with `mixid learn`")
    if isinstance(version, int | float) and version > FORMAT:
        raise InputError(f"has format {version}, and this mixid reads {FORMAT}; upgrade mixid")
    try:
        file = _File.model_validate(table)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        raise InputError(f"damaged at {key}: {first['msg'].lower()}; {_CURE}") from None
    numbers = {
        f"{parameter}.{term}": number
        for parameter, terms in file.__pydantic_extra__.items()
        for term, number in terms.items()
    }
    for name in (*numbers, *file.correlation.order):
        if name not in _TERMS:
            close = nearest_names(name, _TERMS)
            raise InputError(
                f"unknown key {name}" + "".join(f" (did you mean {c}?)" for c in close)
            )
    if not numbers:
        raise InputError(f"holds no values; {_CURE}")
    names = [name for name in _TERMS if name in numbers]
    return Profile(
        results=file.results,
        coefficients=[_coefficient(name, numbers[name]) for name in names],
        correlation=_correlation(file.correlation, names),
        cylinder_log_odds=file.cylinder_log_odds,
    )


def _coefficient(name: str, number: _Number) -> Coefficient:
    term = _TERMS[name]
    low, high = term.bounds
    if not low <= number.value <= high:
        unit = " s" * name.partition(".")[0].endswith("_s") * (term.name != trends.SLOPE)
        raise InputError(
            f"{name} is {number.value:g}, outside {low:.3g} to {high:.3g}{unit}; {_CURE}"
        )
    if not MIN_STD <= number.std <= high - low:
        raise InputError(
            f"{name} has a std of {number.std:g}, outside {MIN_STD:g} to {high - low:.3g}; {_CURE}"
        )
    return Coefficient(parameter=term.row.name, term=term.name, value=number.value, std=number.std)


def _correlation(written: _Correlation, names: list[str]) -> list[list[float]]:
    """Of the named coefficients. One that it does not list is independent of the others."""
    order, rows = written.order, written.rows
    if len(set(order)) < len(order) or list(map(len, rows)) != list(range(1, len(order) + 1)):
        raise InputError(
            "the correlation must name each value once, and its rows must have 1, 2, 3, ..."
            f" entries, one row per name; {_CURE}"
        )
    every = [*order, *(name for name in names if name not in order)]
    matrix = np.eye(len(every))
    for index, row in enumerate(rows):
        matrix[index, : index + 1] = matrix[: index + 1, index] = row
    is_scaled = (matrix.diagonal() == 1).all() and abs(matrix).max() <= 1
    if not is_scaled or np.linalg.eigvalsh(matrix)[0] < MIN_EIGENVALUE:
        raise InputError(
            f"the correlation is not positive definite with 1 on its diagonal; {_CURE}"
        )
    kept = [every.index(name) for name in names]
    correlation: list[list[float]] = matrix[np.ix_(kept, kept)].tolist()
    return correlation
