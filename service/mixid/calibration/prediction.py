"""What fitted tables are worth at each measured point, and what the user should know of them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mixid.calibration.cells import Mask
from mixid.calibration.outcome import Prediction
from mixid.calibration.single_points import along_steps, steps_of
from mixid.calibration.sites import Site
from mixid.model.calibration import WARM_C, Calibration
from mixid.model.load_step import STANDARD_STEP_PCT, LoadStep, Size, as_measured
from mixid.model.tuning import best_compensation
from mixid.signals import Floats

MUCH_MORE = 1.5
"""One excursion is much more than another at this ratio, if that is beyond the doubt too."""
CLEARLY_MORE = 1.05
UNSTABLE_PCT = 100.0
"""Stands for the excursion of an ECU that rings up."""


def predictions(
    old: Calibration, new: Calibration, sites: Sequence[Site], best: Floats
) -> list[Prediction]:
    """`best` has the departures with each site's own best values."""
    before, after = (_departures(each, sites) for each in (old, new))
    found = []
    for index, site in enumerate(sites):
        air, unfuelled, to_fuel = site.response
        length = len(air)
        bare = as_measured(unfuelled - np.convolve(air, to_fuel)[:length])
        with_old, with_new, alone = (
            _pct(each[:, index, :length]) for each in (before, after, best)
        )
        doubt = Size(*(STANDARD_STEP_PCT * each for each in site.doubt))
        alone = min(alone, with_new, key=lambda size: size.rms)
        step = LoadStep(site.plant.sample_time_s, site.plant.hold_s)
        two_films = _pct(as_measured(step.departure(site.plant, best_compensation(site.plant))))
        found.append(
            Prediction(
                site.bank,
                site.speed_rpm,
                site.load_pct,
                site.coolant_c,
                _pct(bare),
                with_old,
                with_new,
                alone,
                doubt,
                is_strategy_the_limit=_exceeds(alone, two_films, MUCH_MORE, doubt),
                are_tables_the_limit=_exceeds(with_new, alone, MUCH_MORE, doubt),
                is_worse=_exceeds(with_new, with_old, CLEARLY_MORE, doubt),
            )
        )
    return found


def _departures(calibration: Calibration, sites: Sequence[Site]) -> Floats:
    steps = steps_of(calibration, sites)
    return steps.from_rest(steps.departures(along_steps(calibration, sites)))


def _pct(departures: Floats) -> Size:
    sizes = Size.of(np.nan_to_num(STANDARD_STEP_PCT * departures, nan=UNSTABLE_PCT).clip(-1e6, 1e6))
    return Size(*(min(each, UNSTABLE_PCT) for each in sizes))


def _exceeds(size: Size, other: Size, ratio: float, doubt: Size) -> bool:
    return bool(np.hypot(size.rms, doubt.rms) > ratio * np.hypot(other.rms, doubt.rms))


def notes_on(
    calibration: Calibration,
    sites: Sequence[Site],
    reached: Mapping[str, Mask],
    found: Sequence[Prediction],
) -> Iterator[str]:
    strategy = calibration.strategy
    if unlabelled := [it for it in calibration.fixed if not strategy.quantities[it].is_factor]:
        taken = ", ".join(f"{name} = {calibration.fixed[name]:g}" for name in unlabelled)
        yield f"with no label, the ECU is taken to have {taken}; see calibration.fixed"
    for label, is_reached in reached.items():
        if strategy.quantities[calibration.quantity_of(label)].bounds and not is_reached.any():
            yield f"no result reaches {label}, so it stays as it is"
    by_coolant = any("coolant" in table.inputs for table in calibration.tables.values())
    if by_coolant and any(site.coolant_c is None for site in sites):
        yield f"results that state no coolant temperature count as at {WARM_C:g} °C"
    if not by_coolant and not all(site.is_warm for site in sites):
        yield "no table has an axis for the coolant, so the runs on a cold engine move no cell"
    shared = [
        label
        for label, table in calibration.tables.items()
        if reached[label].any() and "coolant" not in table.inputs
    ]
    if by_coolant and shared and all(site.is_warm for site in sites):
        yield (
            f"the cold cells were made for the old {', '.join(shared)}, which act on a cold engine"
            " too; measure a warm-up and fit again, or the cold engine may do worse than before"
        )
    if not all(each.all() for each in reached.values() if each.any()):
        yield (
            "beyond the measured points the ECU blends new cells with old ones, and a step between"
            " them disturbs lambda; extend the campaign, or carry the trend on by hand"
        )
    for flag, words in (
        ("is_strategy_the_limit", f"{strategy.name} is the limit: two films would do much better"),
        ("are_tables_the_limit", "the tables' axes, steps or lacking labels are the limit"),
        ("is_worse", "the new tables do worse than the old, for the sake of other points"),
    ):
        if marked := [each for each in found if getattr(each, flag)]:
            first = f"{marked[0].speed_rpm:.0f} rpm and {marked[0].load_pct:.0f}% load"
            yield f"at {len(marked)} of {len(found)} points and banks, such as {first}, {words}"
