"""What A2Ls call the labels that mixid needs, and how they describe them.

The names are Bosch's, of ME7 and its relatives, the best first. The patterns are for long
identifiers in lower case, in English and German.
"""

import math
from typing import NamedTuple

from mixid.ecu.inputs import BATTERY, DEAD_TIME, VALID_FLAG
from mixid.signals import Signal


class KnownInput(NamedTuple):
    """How to recognise one input's measurement."""

    names: tuple[str, ...]
    meaning: str


_LAMBDA = r"lambda|air.fuel ratio"
_READY = r"sensor.{0,20} (ready|valid)|sonde.{0,20}bereit"
_INJECTION = r"injection (time|duration)|pulse width|einspritz(zeit|dauer)"
_SEGMENTS = r"segment ?(count|z)"

INPUTS: dict[str, KnownInput] = {
    Signal.SPEED_RPM: KnownInput(("nmot_w", "nmot"), r"engine speed|motordrehzahl"),
    Signal.AIR_FLOW_KG_H: KnownInput(
        ("mshfm_w", "mshfm"), r"air (mass|flow)|mass air|luftmasse|hfm"
    ),
    Signal.LAMBDA_1: KnownInput(("lamsoni_w", "lamsoni"), _LAMBDA),
    Signal.LAMBDA_2: KnownInput(("lamsoni2_w", "lamsoni2"), _LAMBDA),
    VALID_FLAG[Signal.LAMBDA_1]: KnownInput((), _READY),
    VALID_FLAG[Signal.LAMBDA_2]: KnownInput((), _READY),
    Signal.INJECTION_MS: KnownInput(("te_w", "ti_b1", "ti_w"), _INJECTION),
    Signal.INJECTION_2_MS: KnownInput(("te2_w", "ti_b2", "ti2_w"), _INJECTION),
    DEAD_TIME: KnownInput(("tvub_w", "tvub"), r"injector dead|ventilverzug"),
    BATTERY: KnownInput(("ub_w", "ub"), r"battery voltage|batteriespannung"),
    Signal.LOAD_PCT: KnownInput(("rl_w", "rl"), r"engine load|air charge|luftf(ü|ue)llung"),
    Signal.MANIFOLD_PRESSURE_KPA: KnownInput((), r"manifold.{0,10} pressure|saugrohr.{0,8}druck"),
    Signal.COOLANT_C: KnownInput(("tmot_w", "tmot"), r"coolant temp|motor.?temperatur"),
    Signal.INTAKE_AIR_C: KnownInput(("tans_w", "tans"), r"intake.{0,5} temp|ansaugluft.?temp"),
    Signal.SEGMENT_COUNTER: KnownInput((), _SEGMENTS),
    Signal.BANK: KnownInput((), r"bank of the"),
    Signal.INJECTION_COUNTER: KnownInput((), _SEGMENTS),
    Signal.LAMBDA_CONTROL_ACTIVE: KnownInput(("B_lr",), r"lambda.?(control|regel)|closed.loop"),
    Signal.LAMBDA_ADAPTATION_ACTIVE: KnownInput(("B_lra",), r"lambda adapt|gemischadapt"),
    Signal.PURGE_ACTIVE: KnownInput(("B_te",), r"purge|tankentl"),
    Signal.EGR_ACTIVE: KnownInput(("B_agr",), r"egr\b|abgasr(ü|ue)ckf"),
    Signal.FILM_COMPENSATION_ACTIVE: KnownInput((), r"film comp|wall.?wet|wandfilm|bergangskomp"),
    Signal.POST_INJECTION_ACTIVE: KnownInput((), r"post.?inj|nachspritz"),
    Signal.LOAD_FILTER_ACTIVE: KnownInput((), r"load filter|lastfilter"),
}

EFFECTIVE_TIMES = ("te_w", "te2_w")
"""Injection times without the injector's dead time."""
NOT_THE_SENSOR = ("ml_w", "ml", "msdk_w")
"""Air flows that are filtered or modelled."""
NOT_MEASURED = (
    r"filter|model|target|set.?point|desired|request|limit|threshold|maxim|minim|average|mean"
    r"|predict|gradient|correct|control|adapt|diagnos|downstream|behind|(after|post).cat"
    r"|soll|schwelle|mittel|korrekt|regel|regler|hinter|nach kat"
)
"""What a description says of a value that is not the sensor's own."""
ON_OFF = r"\b(on|off|active|aktiv|ready)$|^bedingung"
"""What it says of a flag."""

HIGH = math.inf
"""The greatest value that the A2L allows."""
SWITCHES: dict[Signal, dict[str, float]] = {
    Signal.LAMBDA_CONTROL_ACTIVE: {"CLRS": 0},
    Signal.LAMBDA_ADAPTATION_ACTIVE: {"NOLRA": 1},
    Signal.FILM_COMPENSATION_ACTIVE: {"KFBAKL": 0, "KFVAKL": 0},
    Signal.POST_INJECTION_ACTIVE: {"DRLMIN": HIGH, "DTIABS": HIGH},
}
"""The values that should switch a function off. None has been tried on a real ECU."""
SWITCH = (
    r"(\b|_)off\b|enable|disable|switch|code.?wor[dt]|schalter|freigabe|time constant|zeitkonstante"
)
"""What a description says of any other label that may do so."""
DIAGNOSIS = r"^cd[a-z]|diag|obd|monitor|(?<!de)fault|fehler"
"""In a name or a description. Bosch's CDTES and CDAGR switch off only a function's diagnosis."""

OUTPUTS: dict[str, tuple[str, KnownInput]] = {
    "injection_trim": (
        "factor",
        KnownInput(("FRKAP", "KRKTE"), r"factor on the fuel|(fuel|inj\w*).?(trim|factor)"),
    ),
    "pedal_offset": ("offset", KnownInput((), r"offset.{0,12} pedal|pedal.{0,12}offset")),
}
"""For each command, how it acts and how to recognise its label."""
