"""A run on a warming engine: the film, window by window, over coolant temperature."""

import math
import statistics
from typing import Any, NamedTuple

import numpy as np

from mixid.estimation.checks.assessment import assess
from mixid.estimation.filter.problem import TooLittleData
from mixid.estimation.methods import estimate
from mixid.model.film import Film, FilmStructure
from mixid.opinions.observer import AirCharge
from mixid.pipeline.bank import identify_banks
from mixid.pipeline.screening import Rejected
from mixid.results.evidence import Curve, WarmUp
from mixid.results.profile import Profile
from mixid.sampling.samples import Samples
from mixid.settings import Settings
from mixid.signals import Floats, Series

MIN_STEP_K = 1.0
"""Windows closer in temperature than this make one point of the curves."""
GAIN_PARTS = 8
"""The gain's drift is its scatter over so many parts of a window."""


class _Point(NamedTuple):
    coolant_c: float
    value: Floats
    """The film's five parameters, then the gain."""
    std: Floats
    structure: FilmStructure


def identify_warm_up(
    samples: Samples,
    coolant: Series,
    settings: Settings,
    air_charge: AirCharge | None,
    profile: Profile | None,
) -> dict[str, Any]:
    """The last window's result, with its `coolant_c` and the curves of all. Raises Rejected."""
    if len(coolant.value) < 2:
        raise Rejected("A warm-up needs the coolant temperature; map it, or turn [warm_up] off.")
    time_s = samples.firings.time_s if len(samples.firings.time_s) else np.zeros(1)
    count = max(1, int(np.ptp(time_s) / settings.warm_up.window_s))
    edges_s = np.linspace(time_s[0], time_s[-1], count + 1)
    windows = list(map(samples.between, edges_s[:-1], edges_s[1:]))
    temperatures_c = np.interp(np.linspace(edges_s[:-1], edges_s[1:], 50), *coolant).mean(axis=0)
    (fields,) = identify_banks(
        {samples.point.bank: windows[-1]}, settings, air_charge, profile
    ).values()
    fields["coolant_c"] = round(float(temperatures_c[-1]), 1)
    if fields["status"] == "rejected":
        return fields

    points = _points(list(zip(windows, temperatures_c.tolist(), strict=True)), settings, profile)
    if points:
        fields["checks"] = fields["checks"].model_copy(update={"warm_up": _curves(points)})
    if len(points) < count:
        fields["notes"].append(f"{count - len(points)} of {count} windows did not converge.")
    if temperatures_c[-1] < settings.limits.min_coolant_c and not fields["reason"]:
        # These are not the warm engine's parameters, so they must not reach its maps.
        fields["status"], fields["bench_evidence"] = "not_converged", None
        fields["reason"] = (
            f"The run ended at {temperatures_c[-1]:.0f} °C, before the engine was warm, so the oil"
            " share counts from there; let the warm-up run to its end."
        )
    return fields


def _points(
    windows: list[tuple[Samples, float]], settings: Settings, profile: Profile | None
) -> list[_Point]:
    """Of the windows that converge; all with one film structure, as the shares depend on it."""
    found = [(window, point) for window in windows if (point := _point(*window, settings, profile))]
    if not found:
        return []
    structure = statistics.mode(point.structure for _, point in found)
    estimator = settings.estimator.model_copy(update={"film_structure": structure})
    fixed = settings.model_copy(update={"estimator": estimator})
    points = (
        point if point.structure == structure else _point(*window, fixed, profile)
        for window, point in found
    )
    return [point for point in points if point]


def _point(
    window: Samples, coolant_c: float, settings: Settings, profile: Profile | None
) -> _Point | None:
    try:
        found = estimate(window, settings, profile)
    except TooLittleData:
        return None
    assessment = assess(found, settings.estimator.max_std, window.bus_errors)
    if assessment.reason:
        return None
    film = [getattr(assessment.parameters, name) for name in Film._fields]
    problem = found.fit.problem
    misses = (problem.reading / assessment.verification.modelled)[problem.scored]
    gains = [part.mean() for part in np.array_split(misses, GAIN_PARTS)]
    # The gain's own drift cannot be told from the oil's share.
    gain_std = assessment.derived.gain * float(np.std(gains))
    value = np.array([*(each.value for each in film), assessment.derived.gain])
    std = np.array([*(each.std for each in film), max(gain_std, 1e-6)])
    return _Point(coolant_c, value, std, found.fit.model.structure)


def _curves(points: list[_Point]) -> WarmUp:
    groups: list[list[_Point]] = []
    for point in sorted(points, key=lambda point: point.coolant_c):
        if groups and point.coolant_c - groups[-1][0].coolant_c < MIN_STEP_K:
            groups[-1].append(point)
        else:
            groups.append([point])
    value = np.array([np.mean([point.value for point in group], axis=0) for group in groups])
    std = np.array(
        [np.hypot.reduce([point.std for point in group]) / len(group) for group in groups]
    )
    # Fuel that is lost to the oil makes the mixture lean: gain = warm gain / (1 − share).
    gain, warm_gain = value[:, -1].copy(), value[-1, -1]
    value[:, -1] = 1 - warm_gain / gain
    std[:, -1] = np.hypot(std[:, -1] / gain, std[-1, -1] / warm_gain)
    return WarmUp(
        coolant_c=[
            round(math.fsum(p.coolant_c for p in group) / len(group), 1) for group in groups
        ],
        curves={
            name: Curve(value=value[:, i].round(4).tolist(), std=std[:, i].round(4).tolist())
            for i, name in enumerate((*Film._fields, "oil_share"))
        },
        film_structure=points[0].structure,
    )
