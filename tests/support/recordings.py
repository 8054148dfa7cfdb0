"""Recordings of a separately written engine model, with their true values.

The names are listed here and not read from a folder, so that an absent one is skipped visibly.
"""

import json

from tests.support.parts import ROOT, shared

IN_PROJECT = ("v6_2000_50", "four_cylinders", "purge_stays_on")
BESIDE_PROJECT = (
    *(f"v6_{point}" for point in ("1500_20", "2000_70", "3000_70", "4000_30", "5000_50")),
    "film_per_cylinder",
    "frozen_sensor",
    "lost_frames",
    "misfires",
    "no_command_frames",
    "no_excitation",
    "noise_free",
    "slow_bus",
    "with_pressure",
)
RECORDINGS = IN_PROJECT + BESIDE_PROJECT


def recording(name):
    """Its path and its truth. Skips the test if it is kept beside the project and is absent."""
    if name in IN_PROJECT:
        path = ROOT / "tests" / "data" / f"{name}.log.gz"
    else:
        path = shared(f"recordings/{name}.log.gz")
    return path, json.loads(path.with_name("truth.json").read_text())[name]
