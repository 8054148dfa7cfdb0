"""What a fit of the tables gives."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid.model.calibration import Calibration
from mixid.model.load_step import Size


class Prediction(NamedTuple):
    """Lambda's excursion in a standard step up and down at one point, in percent, by the model."""

    bank: int
    speed_rpm: float
    load_pct: float
    coolant_c: float | None
    """None where the results do not tell it; they count as warm."""
    uncompensated: Size
    old: Size
    new: Size
    best: Size
    """With the strategy's best values for this point alone, within the labels' limits."""
    doubt: Size
    """What the results' errors may add to each, in squares."""
    is_strategy_the_limit: bool
    """An ECU with two films would do much better than `best`."""
    are_tables_the_limit: bool
    """`new` is much more than `best`: the tables are too few or too coarse."""
    is_worse: bool
    """`new` is clearly more than `old`."""


class Fitted(NamedTuple):
    old: Calibration
    new: Calibration
    reached: Mapping[str, NDArray[np.bool_]]
    """By label, the cells that the results reach. The others keep their values."""
    predictions: list[Prediction]
    notes: list[str]
    """What the user should know, a sentence each."""
