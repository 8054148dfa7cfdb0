"""What the maps hold."""

from typing import NamedTuple


class Quantity(NamedTuple):
    """One map."""

    meaning: str
    """In ASCII, which every calibration tool reads."""
    symbol: str
    unit: str
    """Of the values in `Maps`: "s", "%" or "-"."""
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
}
