"""Bosch's ESUK: a curve gives the film's mass, and each change of it is injected over time.

A change is split between a short and a long store, which are updated at every segment. Masses are
in percent of full load, as the ECU has them.
"""

from typing import ClassVar

import numpy as np

from mixid.model.strategies.strategy import (
    LAG,
    LEAST_S,
    Firing,
    LookUp,
    Quantity,
    Strategy,
    Values,
    lagged,
)
from mixid.signals import Floats


def _up_and_down(name: str, quantity: Quantity) -> dict[str, Quantity]:
    return {
        f"{name}_{way}": quantity._replace(meaning=f"{quantity.meaning}, for {load} load")
        for way, load in (("up", "rising"), ("down", "falling"))
    }


def _start(lag: float, gain: float, share: float, long: float) -> dict[str, float]:
    pairs = {"gain": gain, "short_share": share, "long_release": long}
    both = {f"{name}_{way}": value for name, value in pairs.items() for way in ("up", "down")}
    return {"lag": lag, "short_release": 0.7, **both}


class FilmMass(Strategy):
    name = "film-mass"
    quantities: ClassVar = {
        "lag": LAG,
        "mass": Quantity("Film's mass", "%", (0.0, 1e4), 1.0, fixed=1.0, is_per_load=True),
        **_up_and_down("gain", Quantity("Gain", "-", (0.0, 50.0), 1.0, fixed=1.0, is_gate=True)),
        **_up_and_down("short_share", Quantity("Short store's share", "-", (0, 1), 0.2, fixed=1.0)),
        **_up_and_down(
            "long_release", Quantity("Long store's release", "-", (0.005, 1.0), 0.03, fixed=0.05)
        ),
        "short_release": Quantity("Short store's release", "-", (0.02, 1.0), 0.2, fixed=0.7),
        "dead_band": Quantity("Dead band of the short release", "%", None, 0.1),
    }
    starts = (_start(0.1, 3.0, 0.8, 0.1), _start(0.02, 1.0, 0.5, 0.03))

    def fuel(self, air: Floats, firing: Firing, look_up: LookUp) -> Floats:
        wanted = lagged(air, firing, look_up)
        found = {name: look_up(name, wanted) for name in self.quantities if name != "lag"}
        # The load is known at this bank's firings, and changes evenly over the segments between.
        changes = np.diff(found["mass"], axis=0) / firing.banks
        rises = np.diff(wanted, axis=0) >= 0
        fuel, short, long = wanted.copy(), np.zeros_like(wanted[0]), np.zeros_like(wanted[0])
        for k, (change, is_rising) in enumerate(zip(changes, rises, strict=True), 1):
            at = {name: values[k] for name, values in found.items()}
            share = np.where(is_rising, at["short_share_up"], at["short_share_down"])
            for _ in range(firing.banks):
                short, long = short + share * change, long + (1 - share) * change
                of_short = at["short_release"] * short
                of_short -= np.clip(of_short, -at["dead_band"], at["dead_band"])
                of_long = long * np.where(long >= 0, at["long_release_up"], at["long_release_down"])
                short, long = short - of_short, long - of_long
            released = of_short + of_long
            gain = np.where(released >= 0, at["gain_up"], at["gain_down"])
            fuel[k] += gain * released / firing.load_pct
        return np.maximum(fuel, 0.0)

    def ringing(self, values: Values, firing: Firing) -> Floats:
        """The fuel is not fed back, so only a store that releases more than it holds can ring."""
        ringing: Floats = np.maximum(_releases(values).max(axis=0) - 1, 0.0)
        return ringing

    def stored_s(self, values: Values, firing: Firing) -> Floats:
        gain = np.maximum(values["gain_up"], values["gain_down"])
        stored_s: Floats = gain * values["mass"] / firing.load_pct * firing.sample_s / firing.banks
        return stored_s

    def memory_s(self, values: Values, firing: Firing) -> Floats:
        slowest: Floats = np.maximum(_releases(values).min(axis=0), LEAST_S)
        return firing.sample_s / firing.banks / slowest


def _releases(values: Values) -> Floats:
    names = ("short_release", "long_release_up", "long_release_down")
    return np.array(np.broadcast_arrays(*(values[name] for name in names)))
