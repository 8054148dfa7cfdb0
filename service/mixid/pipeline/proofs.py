"""Tells the manoeuvre of a proof from an identification."""

import numpy as np

from mixid.pipeline.activity import MIN_STEP, Cells
from mixid.sampling.series import Signals, between, valid
from mixid.signals import COMPENSATING, ECU_FUNCTIONS, Signal

MIN_FOLLOWING = 0.3
"""Of the air flow's relative swing, the least that an injection time which is not fixed shows."""
ONLY_A_PROOF = (
    "The override had the ECU's compensation on, as in a proof, so there is nothing to identify;"
    " record a run with every function off."
)


def is_proof(signals: Signals, start_s: float, end_s: float) -> bool:
    """Of an override: only the compensation stayed on, and the fuel followed any load steps."""
    held = between(signals, start_s, end_s)
    flags = {flag: valid(held[flag]).value for flag in ECU_FUNCTIONS if flag in held}
    is_on = {flag: values.mean() > 0.5 for flag, values in flags.items() if len(values)}
    if Signal.FILM_COMPENSATION_ACTIVE not in is_on:
        return False
    if any(on != (flag in COMPENSATING) for flag, on in is_on.items()):
        return False
    _, _, air, fuel = Cells.of(held, start_s, end_s)
    if len(air) < 2 or air.std() <= MIN_STEP / 2 * air.mean():
        return True
    slope = np.cov(air, fuel)[0, 1] / air.var()
    return bool(slope * air.mean() > MIN_FOLLOWING * fuel.mean())
