"""Runs kept as their samples, since a live run changes with the estimator that steers it."""

import json

import numpy as np

from mixid.sampling.samples import BusErrors, Firings, OperatingPoint, Samples
from mixid.signals import Series
from tests.support.parts import ROOT

FOLDER = ROOT / "tests" / "data" / "hard_runs"
COUNTS = np.array([1e5, 1e4, 1e4, 1e1, 1e4, 1e3, 1e3, 1])
"""Per unit of each column of Firings. A file holds the differences of such whole numbers."""
READING_COUNTS = np.array([1e5, 1e4])


def frozen(name):
    """Each bank's samples, and each bank's truth with its effects."""
    banks, truths = {}, {}
    with np.load(FOLDER / f"{name}.npz") as file:
        for bank, facts in enumerate(json.loads(str(file["banks"])), 1):
            *columns, follows = file[f"firings_{bank}"].cumsum(axis=1) / COUNTS[:, None]
            readings = file[f"readings_{bank}"].cumsum(axis=1) / READING_COUNTS[:, None]
            banks[bank] = Samples(
                Firings(*columns, follows > 0),
                Series(*readings),
                facts["cylinders"],
                bus_errors=BusErrors(*facts["bus_errors"][:2]),
                point=OperatingPoint(*facts["place"]),
            )
            truths[bank] = facts["truth"]
    return banks, truths
