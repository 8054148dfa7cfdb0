"""The engine that `mixid init` writes its files for: as the user states it, or as the tune does."""

from typing import Any, NamedTuple

from pydantic import ValidationError

from mixid.ecu.tune_engine import engine_in
from mixid.settings.engine import EngineSettings
from mixid_drivers.datasets.tune import Tune
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

INJECTIONS = {"sequential": 1, "batch": 2, "simultaneous": None, "single-point": None}
AIR_INPUTS = {"speed-density": "pressure", "maf": "hfm", "alpha-n": None}
"""What `[engine]` has for each choice. None is not modelled."""
_PEDAL = "throttlePedalPositionAdcChannel"
_OF_TUNE = {"maf-air-charge": "maf"}


class Stated(NamedTuple):
    """By the names of the command's flags. None is not stated."""

    cylinders: int | None = None
    banks: int | None = None
    displacement: float | None = None
    air_input: str | None = None
    injection: str | None = None


DEFAULT = Stated(4, 1, None, "speed-density", "sequential")


def choice(text: str) -> str:
    """A name as TunerStudio or `[engine]` has it, in the form of the flags."""
    word = "-".join(text.casefold().split())
    return (_OF_TUNE | {name: key for key, name in AIR_INPUTS.items() if name}).get(word, word)


def engine_for(stated: Stated, tune: Tune | None) -> EngineSettings:
    """Raises InputError, also for an engine that mixid has no model of."""
    keys: dict[str, Any] = {}
    source = ""
    if tune:
        found, source = engine_in(tune), printable(f"{tune.name}: ")
        if not found.cylinders:
            raise InputError(f"{source}has no cylindersCount; give a whole tune of rusEFI")
        names = (name and choice(name) for name in (found.fuel_algorithm, found.injection_mode))
        of_tune = Stated(found.cylinders, None, found.displacement_l, *names)
        for flag, ours, theirs in zip(Stated._fields, stated, of_tune, strict=True):
            if None not in (ours, theirs) and ours != theirs:
                raise InputError(
                    f"{source}has {theirs}, but --{flag.replace('_', '-')} is {ours}; leave the"
                    " flag out, or save the ECU's present tune"
                )
        stated = _filled(stated, of_tune._replace(banks=_banks(tune, found.cylinders)))
        keys["injector_flow_mg_ms"] = found.injector_flow_mg_ms
        keys["stoichiometric_ratio"] = found.stoichiometric_ratio
    cylinders, banks, displacement_l, air_input, injection = _filled(stated, DEFAULT)
    if not INJECTIONS.get(injection or ""):
        raise InputError(
            printable(f"{source}mixid has no model of {injection} injection;")
            + " it needs sequential or batch"
        )
    if not AIR_INPUTS.get(air_input or ""):
        raise InputError(
            printable(f"{source}mixid has no model of {air_input} fuelling;")
            + " it needs speed-density or a MAF"
        )
    keys |= {
        "cylinders": cylinders,
        "banks": banks,
        "displacement_l": displacement_l,
        "air_input": AIR_INPUTS[air_input or ""],
        "injections_per_cycle": INJECTIONS[injection or ""],
    }
    try:
        return EngineSettings.model_validate({k: v for k, v in keys.items() if v is not None})
    except ValidationError as error:
        flaw = error.errors()[0]
        subject = f"{flaw['loc'][0]} = {flaw['input']}: " if flaw["loc"] else ""
        wanted = flaw["msg"].removeprefix("Value error, ").removeprefix("Input ")
        raise InputError(f"{source}{subject}{wanted}") from None


def lacks_pedal(tune: Tune) -> bool:
    """Whether the tune shows that the throttle has a cable."""
    return _PEDAL in tune and tune.choice(_PEDAL).casefold() == "none"


def _filled(stated: Stated, others: Stated) -> Stated:
    return Stated._make(b if a is None else a for a, b in zip(stated, others, strict=True))


def _banks(tune: Tune, cylinders: int) -> int:
    """Two, if the tune gives half of the cylinders to another lambda sensor."""
    names = (f"cylinderBankSelect{number + 1}" for number in range(cylinders))
    banks = [tune.choice(name) for name in names if name in tune]
    return 2 if len(set(banks)) == 2 and 2 * banks.count(banks[0]) == cylinders else 1
