"""Small tunes for rusEFI, in the form that TunerStudio saves."""

from xml.etree import ElementTree

NAMESPACE = "http://www.msefi.com/:msq"
CONSTANTS, CURVES = "Basic (constants)", "Advanced (tables)"
USUAL = {
    "cylindersCount": 6,
    "displacement": 3.2,
    "injector_flow": 225,
    "injectorFlowAsMassFlow": "volumetric flow",
    "stoichRatioPrimary": 14.7,
    "injectionMode": "Sequential",
    "fuelAlgorithm": "Speed Density",
    "complexWallModel": CONSTANTS,
    "wwaeTau": 0.25,
    "wwaeBeta": 0.15,
    "wwCltBins": [-30, -10, 10, 30, 50, 70, 90, 110],
    "wwTauCltValues": [1.2, 1.0, 0.8, 0.65, 0.5, 0.4, 0.3, 0.3],
    "wwBetaCltValues": [0.6, 0.55, 0.5, 0.4, 0.3, 0.25, 0.2, 0.2],
    "wwMapBins": [15, 30, 45, 60, 80, 100, 140, 200],
    "wwTauMapValues": [0.6, 0.7, 0.8, 0.85, 0.95, 1.0, 1.1, 1.2],
    "wwBetaMapValues": [0.5, 0.65, 0.8, 0.9, 0.95, 1.0, 1.05, 1.1],
}
UNITS = {
    "displacement": "L",
    "injector_flow": "cc/min",
    "wwaeTau": "Seconds",
    "wwCltBins": "°C",
    "wwMapBins": "kPa",
}


def tune_text(units=(), **changes):
    """None leaves a constant out."""
    lines = []
    for name, value in (USUAL | changes).items():
        unit = (UNITS | dict(units)).get(name)
        unit = f' units="{unit}"' if unit else ""
        if isinstance(value, str):
            lines.append(f'<constant name="{name}">"{value}"</constant>')
        elif isinstance(value, list):
            size = f'cols="1" digits="2" name="{name}" rows="{len(value)}"'
            lines += [f"<constant {size}{unit}>", *(f"   {it:.2f} " for it in value), "</constant>"]
        elif value is not None:
            lines.append(f'<constant digits="3" name="{name}"{unit}>{float(value)}</constant>')
    return "\n".join(
        [
            '<?xml version="1.0" encoding="ISO-8859-1"?>',
            f'<msq xmlns="{NAMESPACE}">',
            '<bibliography author="A tuner" tuneComment="Für den Prüfstand"/>',
            '<versionInfo fileFormat="5.0" nPages="1" signature="rusEFI test.2026.01.01.board.1"/>',
            '<page><pcVariable name="wwaeTau">"not the ECU\'s"</pcVariable></page>',
            '<page number="0" size="24000">',
            *lines,
            "</page>",
            "</msq>\n",
        ]
    )


def write_tune(path, units=(), **changes):
    path.write_bytes(tune_text(units, **changes).encode("latin-1"))
    return path


def constants_in(data):
    """Of a whole or partial tune, read with none of the product's code."""
    found = {}
    for element in ElementTree.fromstring(data).iter(f"{{{NAMESPACE}}}constant"):
        text = element.text.strip()
        numbers = None if text.startswith('"') else [float(word) for word in text.split()]
        is_array = "rows" in element.attrib
        found[element.get("name")] = (
            (numbers if is_array else numbers[0]) if numbers else text[1:-1]
        )
    return found
