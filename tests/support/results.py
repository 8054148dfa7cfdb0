"""Results of an imaginary engine with smooth maps, for the tests of maps, exports and report."""

import itertools
import math

import numpy as np

from mixid.results.result import Result

SPEEDS = (1500, 2000, 2500, 3000, 4000, 5000, 6000)
LOADS = (20, 35, 50, 70)
POINTS = list(itertools.product(SPEEDS, LOADS))
STD = {"tau_s": 0.003, "t_d": 0.001, "alpha": 0.01, "beta": 0.05, "a": 0.02, "b": 0.02, "c": 0.01}

_ids = itertools.count()


def truth(speed, load, bank=1):
    b, c = 0.02 + load / 1000, 0.1 + load / 400
    return {
        "tau_s": 1500 / speed / load**0.3,
        "t_d": (0.02 + 60 / speed) * (0.9 + 0.1 * bank),
        "alpha": math.exp(-40 / speed / (0.1 - load / 2000)),
        "beta": 0.1 + load / 400,
        "a": 1 - b - c,
        "b": b,
        "c": c,
    }


def converged(speed, load, bank=1, *, values=(), std=(), rng=None, **fields):
    """A result with only the keys that other programs may rely on; `rng` adds noise."""
    value, std = truth(speed, load, bank) | dict(values), STD | dict(std)
    if rng is not None:
        value = {name: value[name] + rng.normal(0, std[name]) for name in value}
        value["beta"] = float(np.clip(value["beta"], 0, value["alpha"] - 0.1))
    value["a"] = 1 - value["b"] - value["c"]
    parameters = {
        name: {
            "value": value[name],
            "std": std[name],
            "unit": "s" * name.startswith("t"),
            "determined": std[name] <= 0.1,
        }
        for name in value
    }
    known = {"sample_time_s": 40 / speed, "film_structure": "bank", "parameters": parameters}
    return failed(speed, load, bank, **known | {"status": "converged", "reason": None} | fields)


def of_full_model(speed, load, tau_s_source, effects=(), **keys):
    """With an HFM that lags by 8 ms, and a film load exponent of −0.4."""
    derived = {
        **dict.fromkeys(("tau_slow_s", "tau_fast_s", "sensor_time_constant_s"), 0.05),
        **dict.fromkeys(("gain", "share_sum"), 1),
        **dict.fromkeys(("share_sum_std", "sensor_time_constant_std_s"), 0.004),
        "unphysical": False,
        "tau_s_source": tau_s_source,
        "hfm_lag_s": 0.008,
        "hfm_lag_std_s": 0.002,
        "film_load_exponent": -0.4,
        "film_load_exponent_std": 0.1,
    }
    return converged(speed, load, model="full", derived=derived | dict(effects), **keys)


def failed(speed, load, bank=1, **fields):
    return Result.model_validate(
        {
            "id": f"run{next(_ids)}-{bank}",
            "source": "can0",
            "bank": bank,
            "speed_rpm": speed,
            "load_pct": load,
            "method": "adaptive-ekf",
            "status": "rejected",
            "reason": "Purge stayed on; disable it.",
        }
        | fields
    )


def as_lines(results):
    return "".join(result.model_dump_json() + "\n" for result in results)


def saved(path, results):
    path.write_text(as_lines(results), encoding="utf-8")
    return str(path)
