"""What differs from one rusEFI ECU to the next, and the tune that the model starts with."""

from typing import NamedTuple

from mixid.settings.engine import EngineSettings

TUNE: dict[str, float] = {
    "fuelClosedLoopCorrectionEnabled": 1,
    "ltft.enabled": 1,
    "complexWallModel": 0,
    "wwaeTau": 0.3,
    "wwaeBeta": 0.12,
    "tpsAccelEnrichmentThreshold": 1.5,
    "tpsDecelEnleanmentThreshold": 2.5,
}
"""The scalars that a script can read and set."""
CURVES: dict[str, list[float]] = {
    "wwCltBins": [-20, 0, 20, 40, 60, 80, 100, 120],
    "wwTauCltValues": [0.9, 0.75, 0.6, 0.5, 0.4, 0.3, 0.3, 0.3],
    "wwBetaCltValues": [0.4, 0.34, 0.28, 0.22, 0.16, 0.12, 0.12, 0.12],
    "wwMapBins": [20, 35, 50, 65, 80, 100, 150, 200],
    "wwTauMapValues": [1.0] * 8,
    "wwBetaMapValues": [1.0] * 8,
}
CYLINDER_L = 0.533
"""Of the virtual engine."""


class Firmware(NamedTuple):
    """The defaults are those of a present release, on an engine with an electronic throttle."""

    most_tick_hz: float = 2000.0
    """Older releases have 200."""
    tooth_deg: float = 6.0
    map_alpha: float = 1.0
    map_min_buffer: int = 1
    has_electronic_throttle: bool = True
    has_rx_workaround: bool = False
    bus: int = 1
    """The one that the bench is wired to."""
    lacking: frozenset[str] = frozenset()
    """Calls, outputs and settings that it does not know."""


def tune_text(engine: EngineSettings) -> str:
    """The model's tune, as TunerStudio would save it."""
    choices = {
        "injectionMode": "Sequential" if engine.injections_per_cycle == 1 else "Batch",
        "fuelAlgorithm": "MAF Air Charge" if engine.air_input == "hfm" else "Speed Density",
        "injectorFlowAsMassFlow": "mass flow",
        "complexWallModel": "Basic (constants)",
    }
    numbers = {
        "cylindersCount": engine.cylinders,
        "displacement": round(CYLINDER_L * engine.cylinders, 3),
        "injector_flow": engine.injector_flow_mg_ms,
        "stoichRatioPrimary": engine.stoichiometric_ratio,
        "wwaeTau": TUNE["wwaeTau"],
        "wwaeBeta": TUNE["wwaeBeta"],
    }
    lines = [
        '<?xml version="1.0" encoding="ISO-8859-1"?>',
        '<msq xmlns="http://www.msefi.com/:msq">',
        '<versionInfo fileFormat="5.0" nPages="1" signature="mixid virtual rusEFI"/>',
        '<page number="0">',
        *(f'<constant name="{name}">"{text}"</constant>' for name, text in choices.items()),
        *(f'<constant name="{name}">{value}</constant>' for name, value in numbers.items()),
        *(
            f'<constant cols="1" name="{name}" rows="8">{" ".join(map(str, values))}</constant>'
            for name, values in CURVES.items()
        ),
        "</page>",
        "</msq>\n",
    ]
    return "\n".join(lines)
