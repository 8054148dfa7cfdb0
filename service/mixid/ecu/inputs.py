"""The inputs that can be mapped, and which of them a bench's settings ask for."""

from collections.abc import Container
from typing import NamedTuple

from mixid.ecu import units
from mixid.ecu.problems import STRICT, ProblemSink
from mixid.ecu.units import Quantity
from mixid.settings.mapping import Input, MappingSettings
from mixid.settings.root import Settings
from mixid.settings.section import AUTO
from mixid.signals import LAMBDA_OF_BANK, Signal

# Inputs that only serve to work out others. All other keys are the values of Signal.
DEAD_TIME = "injector_dead_time"
BATTERY = "battery_voltage"
VALID_FLAG: dict[str, str] = {Signal.LAMBDA_1: "lambda_1_valid", Signal.LAMBDA_2: "lambda_2_valid"}
AUXILIARY = (*VALID_FLAG.values(), DEAD_TIME, BATTERY)
INJECTION_TIMES = (Signal.INJECTION_MS, Signal.INJECTION_2_MS)


class InputKind(NamedTuple):
    """What mixid knows about one input before any mapping."""

    quantity: Quantity
    default: str | None
    """Its signal on the built-in bus."""
    names: str
    """A pattern for what other buses call it, in lower case with "_" between words."""


def _status(signal: str, names: str) -> InputKind:
    return InputKind(units.FLAG, f"EcuStatus.{signal}", names)


_LAMBDA = (
    r"lam(bda|b_|soni|\d|$)|λ|(^|_)(afr|faer|phi)|air_?fuel|equiv|eq_ratio|sauerstoff|uego"
    r"|wideband|wbo2"
)
_INJECTION = (
    r"inj\w*(time|pw|dur|pulse)|pulse_?width|(^|_)(pw(seq)?_?\d*|t[ie]|ipw|pulse)(_|$)"
    r"|spritz(zeit|dauer)"
)
_VALID = r"^valid$|(lam|afr|o2|ego)\w*valid|sensor_?state"

KINDS: dict[str, InputKind] = {
    Signal.SPEED_RPM: InputKind(
        units.SPEED,
        "EcuSegment.EngineSpeed",
        r"rpm|eng\w*sp(ee)?d|n_?mot|n_eng|motordrehzahl|^drehzahl$",
    ),
    Signal.AIR_FLOW_KG_H: InputKind(
        units.AIR_FLOW, "Hfm.AirMassFlow", r"maf|hfm|air\w*(flow|mass)|mass_?air|luftmasse"
    ),
    Signal.LAMBDA_1: InputKind(units.LAMBDA, "Lambda.Lambda1", _LAMBDA),
    Signal.LAMBDA_2: InputKind(units.LAMBDA, "Lambda.Lambda2", _LAMBDA),
    VALID_FLAG[Signal.LAMBDA_1]: InputKind(units.FLAG, "Lambda.Lambda1Valid", _VALID),
    VALID_FLAG[Signal.LAMBDA_2]: InputKind(units.FLAG, "Lambda.Lambda2Valid", _VALID),
    Signal.INJECTION_MS: InputKind(units.INJECTION_TIME, "EcuInjection.InjectionTime", _INJECTION),
    Signal.INJECTION_2_MS: InputKind(units.INJECTION_TIME, None, _INJECTION),
    DEAD_TIME: InputKind(
        units.DEAD_TIME, "EcuInjection.InjectorDeadTime", r"dead_?time|inj\w*lag|tvub|totzeit"
    ),
    BATTERY: InputKind(units.VOLTAGE, "EcuStatus.BatteryVoltage", r"bat|supply|system_?volt|^w?ub"),
    Signal.LOAD_PCT: InputKind(units.PERCENT, "EcuSegment.Load", r"load|^rl(_|$)|fuellung"),
    Signal.MANIFOLD_PRESSURE_KPA: InputKind(
        units.PRESSURE, "Manifold.ManifoldPressure", r"(^|_)map(_kpa)?$|mani|saugrohr|^ps(_|$)"
    ),
    Signal.COOLANT_C: InputKind(
        units.TEMPERATURE,
        "EcuStatus.CoolantTemperature",
        r"coolant|(^|_)(clt|ect)(_|$)|t_?mot|k(ü|ue)hlm|water_?t",
    ),
    Signal.INTAKE_AIR_C: InputKind(
        units.TEMPERATURE,
        None,
        r"(^|_)(iat|mat|tans)(_|$)|(intake|inlet|charge)\w*temp|ansaug\w*temp",
    ),
    Signal.SEGMENT_COUNTER: InputKind(units.COUNTER, "EcuSegment.SegmentCounter", r"segment"),
    Signal.BANK: InputKind(units.BANK, "EcuSegment.Bank", r"^bank$"),
    Signal.INJECTION_COUNTER: InputKind(units.COUNTER, "EcuInjection.SegmentCounter", r"segment"),
    Signal.OVERRIDE_ACTIVE: _status("OverrideActive", r"override"),
    Signal.LAMBDA_CONTROL_ACTIVE: _status(
        "LambdaControlActive", r"lambda_?(control|regel)|closed_?loop|^b_lr$"
    ),
    Signal.LAMBDA_ADAPTATION_ACTIVE: _status("LambdaAdaptationActive", r"lambda_?adapt|^b_lra$"),
    Signal.PURGE_ACTIVE: _status("PurgeActive", r"purge|tankentl|^b_te$"),
    Signal.EGR_ACTIVE: _status("EgrActive", r"(^|_)(egr|agr)(_|$)"),
    Signal.FILM_COMPENSATION_ACTIVE: _status("FilmCompensationActive", r"film|wall_?wet"),
    Signal.POST_INJECTION_ACTIVE: _status("PostInjectionActive", r"post_?inj|nachspritz"),
    Signal.LOAD_FILTER_ACTIVE: _status("LoadFilterActive", r"load_?filter"),
}

NEEDED_IF_MAPPED = (*AUXILIARY, Signal.INJECTION_2_MS)
FIRST_BANK: dict[str, str] = {
    Signal.LAMBDA_2: Signal.LAMBDA_1,
    VALID_FLAG[Signal.LAMBDA_2]: VALID_FLAG[Signal.LAMBDA_1],
    Signal.INJECTION_2_MS: Signal.INJECTION_MS,
}
"""The twin of each input of the second bank."""
SECOND_BANK = tuple(FIRST_BANK)


def uses_default_bus(mapping: MappingSettings) -> bool:
    """Whether the built-in bus fills in what the settings leave out."""
    return mapping.extends_default or not mapping.dbc


def default_bus_is_live(settings: Settings) -> bool:
    """The same for a live ECU. Beside inputs from XCP, the settings must ask for that bus."""
    mapping = settings.mapping
    return mapping.extends_default if settings.xcp.inputs else uses_default_bus(mapping)


def live_inputs(settings: Settings, problems: ProblemSink = STRICT) -> dict[str, Input]:
    """The inputs of a live ECU, from XCP and from CAN."""
    inputs = wanted_inputs(settings, default_bus_is_live(settings), problems, with_labels=True)
    flag = Signal.OVERRIDE_ACTIVE
    is_written = flag in settings.xcp.inputs or flag in settings.mapping.inputs
    if settings.xcp.command.roles and not is_written:
        inputs.pop(flag, None)  # the built-in flag answers only the built-in command frame
    return inputs


def bus_inputs(settings: Settings, problems: ProblemSink = STRICT) -> dict[str, Input]:
    """Those of the live inputs that come from CAN."""
    inputs = live_inputs(settings, problems)
    return {key: source for key, source in inputs.items() if key not in settings.xcp.inputs}


def with_two_banks(settings: Settings) -> Settings:
    """For reading a second bank's lambda although one bank is set, to see if there is one."""
    return settings.model_copy(
        update={"engine": settings.engine.model_copy(update={"stated_banks": 2})}
    )


def wanted_inputs(
    settings: Settings,
    with_defaults: bool,
    problems: ProblemSink = STRICT,
    with_labels: bool = False,
) -> dict[str, Input]:
    """The inputs to read, by key. `with_labels` adds those of `[xcp.inputs]`."""
    mapping = settings.mapping
    written = mapping.inputs
    if with_labels:
        written |= {key: source.as_input() for key, source in settings.xcp.inputs.items()}
    defaults = {
        key: Input(signal=kind.default)
        for key, kind in KINDS.items()
        if with_defaults and kind.default
    }
    # A built-in signal's valid flag, counter and dead time do not apply to one that replaces it.
    for key, flag in VALID_FLAG.items():
        if key in written:
            defaults.pop(flag, None)
    if Signal.INJECTION_MS in written:
        defaults.pop(Signal.INJECTION_COUNTER, None)
    if Signal.INJECTION_MS in written or mapping.injector_dead_time_ms is not None:
        defaults.pop(DEAD_TIME, None)
    has_curve = isinstance(mapping.injector_dead_time_ms, list)
    unused = [*(SECOND_BANK if settings.engine.banks == 1 else ()), *([BATTERY] * (not has_curve))]
    unused += [Signal.AIR_FLOW_KG_H] * (settings.engine.air_input == "pressure")
    inputs = {str(k): v for k, v in (defaults | written).items() if v and k not in unused}

    dead_time_known = DEAD_TIME in inputs or mapping.injector_dead_time_ms is not None
    if Signal.INJECTION_MS in inputs and not dead_time_known:
        problems.add(
            "mapping.injection_time: say whether it includes the injector's dead time: set"
            " injector_dead_time_ms to 0 if it is the effective time, else to the dead time or a"
            " curve [[volts, ms], ...]; or map injector_dead_time to a signal"
        )
    if has_curve and BATTERY not in inputs:
        problems.add("mapping.injector_dead_time_ms: a curve needs mapping.battery_voltage")
    return inputs


def required_inputs(settings: Settings, present: Container[str] = ()) -> list[str]:
    """The keys without which there is no result. Those present decide which tells the air."""
    lambdas = [LAMBDA_OF_BANK[bank] for bank in range(1, settings.engine.banks + 1)]
    return [Signal.SPEED_RPM, settings.engine.air_signal(present), *lambdas, Signal.INJECTION_MS]


def unmapped(settings: Settings, mapped: Container[str]) -> str | None:
    """A sentence that names the required inputs that are not mapped, if any."""
    keys = [key for key in required_inputs(settings, mapped) if key not in mapped]
    if not keys:
        return None
    one_bank = " (for one bank, set engine.banks = 1)" * (Signal.LAMBDA_2 in keys)
    section = "[xcp.inputs]" if settings.xcp.inputs else "[mapping]"
    return f"{section} lacks {', '.join(keys)}{one_bank}{or_pressure(settings, keys)}"


def or_pressure(settings: Settings, lacking: Container[str]) -> str:
    """What to add where a sentence says that these inputs are lacking."""
    is_open = settings.engine.air_input == AUTO and Signal.AIR_FLOW_KG_H in lacking
    return "; with no air flow meter, manifold_pressure will do" * is_open
