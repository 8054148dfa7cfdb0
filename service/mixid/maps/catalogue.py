"""The name, description, symbol and unit of each map."""

from typing import NamedTuple


class Quantity(NamedTuple):
    """What one map holds."""

    meaning: str
    """A description in ASCII, which every calibration tool reads."""
    symbol: str
    unit: str
    """The unit of the values in `Maps`: "s", "%" or "-"."""
    is_share: bool = False


QUANTITIES = {
    "tau_s": Quantity("Manifold time constant", "τs", "s"),
    "t_d": Quantity("Dead time", "td", "s"),
    "alpha": Quantity("Slow film's pole per sample", "α", "-"),
    "beta": Quantity("Fast film's pole per sample", "β", "-"),
    "a": Quantity("Slow film's share", "a", "-", is_share=True),
    "b": Quantity("Fast film's share", "b", "-", is_share=True),
    "c": Quantity("Share burnt at once", "c", "-", is_share=True),
    "tau_slow": Quantity("Slow film's time constant", "τ slow", "s"),
    "tau_fast": Quantity("Fast film's time constant", "τ fast", "s"),
    "one_film_x": Quantity("Single film's share", "X", "-", is_share=True),
    "one_film_tau": Quantity("Single film's time constant", "τ", "s"),
    "one_film_error": Quantity("Single film's largest error after a fuel step", "error", "%"),
    "ecu_lag": Quantity("Lag of the air flow for the ECU", "ECU lag", "s"),
}
TUNED = {
    "tuned_lag": Quantity("Tuned lag of the air flow", "lag", "s"),
    "tuned_alpha": Quantity("Tuned slow pole, per update of a film", "α", "-"),
    "tuned_beta": Quantity("Tuned fast pole, per update of a film", "β", "-"),
    "tuned_a": Quantity("Tuned slow share", "a", "-", is_share=True),
    "tuned_b": Quantity("Tuned fast share", "b", "-", is_share=True),
}
"""One set for the ECU, in the order of a `Compensation`."""
WHICH_SET = (
    "the five tuned maps belong in an ECU, as a whole set; the others describe the engine, and"
    " hold lambda less well"
)
