"""The texts of the script, the DBC and the settings for one engine."""

from pathlib import Path
from string import Template
from typing import NamedTuple

from mixid.settings.connections import CanSettings
from mixid.settings.engine import EngineSettings
from mixid.settings.procedure import LimitSettings
from mixid_drivers.toml_text import toml_value

SCRIPT, DBC, SETTINGS = "mixid.lua", "rusefi.dbc", "mixid.toml"

TICK_DELAY_MS = 1.2
"""The script sees an opening, or a new lambda, on average half a tick late."""
MAF_DELAY_MS, SLOW_MAP_DELAY_MS = 5.7, 3.2
"""Of rusEFI's fixed low-passes of 50 and 100 Hz, with half a period of its converter."""
SPEED_MARGIN, COOLANT_MARGIN_K, LEAN_MISFIRES = 0.1, 5.0, 2.0
"""The script gives up a little later than mixid does, since mixid can tell the user why."""

_FUNCTIONS = ("LambdaControl", "LambdaAdaptation", "FilmCompensation", "PostInjection")


class Setup(NamedTuple):
    """An engine under rusEFI, and the way to it."""

    engine: EngineSettings
    can: CanSettings = CanSettings()
    bus: int = 1
    """Which of the ECU's CAN buses."""
    tune: Path | None = None
    """As the settings are to name it."""
    has_electronic_throttle: bool = True
    limits: LimitSettings = LimitSettings()

    @property
    def has_maf(self) -> bool:
        return self.engine.air_input == "hfm"

    @property
    def fits_tune(self) -> bool:
        """The strategy has no model of the wall under batch injection."""
        return self.tune is not None and self.engine.injections_per_cycle == 1

    @property
    def banks(self) -> range:
        return range(1, self.engine.banks + 1)


def files(setup: Setup) -> dict[str, str]:
    """By name."""
    return {SCRIPT: _script(setup), DBC: _dbc(setup), SETTINGS: _settings(setup)}


def _filled(name: str, **values: object) -> str:
    template = Path(__file__).with_name(name).read_text(encoding="ascii")
    return Template(template).substitute(
        {key: f"{it:g}" if isinstance(it, float) else it for key, it in values.items()}
    )


def _script(setup: Setup) -> str:
    limits = setup.limits
    return _filled(
        SCRIPT,
        bus=setup.bus,
        cylinders=setup.engine.cylinders,
        openings=setup.engine.injections_per_cycle,
        has_maf=str(setup.has_maf).lower(),
        lambdas=", ".join(f'"Lambda{bank}"' for bank in setup.banks),
        max_trim_pct=limits.max_trim_pct,
        max_throttle_pct=limits.max_pedal_offset_pct,
        min_rpm=limits.min_speed_rpm * (1 - SPEED_MARGIN),
        max_rpm=limits.max_speed_rpm * (1 + SPEED_MARGIN / 5),
        max_coolant_c=limits.max_coolant_c + COOLANT_MARGIN_K,
        max_lambda=limits.max_lambda,
        lean_s=LEAN_MISFIRES * max(limits.misfire_s, limits.stale_s),
        timeout_s=limits.ecu_timeout_s,
    )


def _dbc(setup: Setup) -> str:
    def word(name: str, start: int, step: float, unit: str) -> str:
        return f' SG_ {name} : {start}|16@1+ ({step:g},0) [0|{65534 * step:g}] "{unit}" Bench'

    lambdas = [word(f"Lambda{bank}", 16 + 16 * bank, 0.0001, "") for bank in setup.banks]
    sensors = [word("ManifoldPressure", 16, 0.01, "kPa"), *lambdas]
    if setup.has_maf:
        sensors[0] = word("AirMassFlow", 16, 0.025, "kg/h")
        sensors += ["", "BO_ 322 EcuPressure: 2 Ecu", word("ManifoldPressure", 0, 0.01, "kPa")]
    return _filled(DBC, sensor_bytes=4 + 2 * len(lambdas), sensors="\n".join(sensors))


def _settings(setup: Setup) -> str:
    def late(signal: str, delay_ms: float) -> dict[str, object]:
        return {"signal": signal, "delay_ms": delay_ms}

    air: dict[str, object] = {"manifold_pressure": "ManifoldPressure"}
    if setup.has_maf:
        air = {
            "air_flow": late("AirMassFlow", MAF_DELAY_MS),
            "manifold_pressure": late("ManifoldPressure", SLOW_MAP_DELAY_MS),
            "load": {"signal": "ManifoldPressure", "unit": "%"},  # as under speed-density
        }
    ms_per_mg = round(1 / setup.engine.fuel_mg_per_ms, 5)
    sections: dict[str, dict[str, object]] = {
        "can": {"channel": setup.can.channel} | setup.can.model_dump(exclude_defaults=True),
        "engine": setup.engine.model_dump(exclude_defaults=True),
        "mapping": {
            "dbc": DBC,
            "speed": "EngineSpeed",
            **air,
            **{f"lambda_{bank}": late(f"Lambda{bank}", TICK_DELAY_MS) for bank in setup.banks},
            "segment_counter": late("SegmentCounter", TICK_DELAY_MS),
            "injection_counter": "SegmentCounter",
            "polled_marks": True,
            "injection_time": late("FuelMass", TICK_DELAY_MS) | {"factor": ms_per_mg, "unit": "ms"},
            "injector_dead_time_ms": 0,
            "coolant_temperature": "CoolantTemperature",
            "intake_air_temperature": "IntakeAirTemperature",
            "override_active": "OverrideActive",
            "lambda_control_active": "LambdaControlActive",
            "lambda_adaptation_active": "LambdaAdaptationActive",
            "film_compensation_active": "FilmCompensationActive",
            "post_injection_active": "PostInjectionActive",
        },
        "mapping.command": {
            "override": "Override",
            "pedal_offset": setup.has_electronic_throttle and "PedalOffset",
            "injection_trim": "InjectionTrim",
            "disable": [f"Disable{function}" for function in _FUNCTIONS],
            "alive_counter": "AliveCounter",
            "checksum": "Crc",
            "watchdog": "none",
        },
    }
    if setup.fits_tune:
        sections["calibration"] = {"strategy": "rusefi", "dataset": setup.tune}
    lines = [f"# For a rusEFI ECU that runs {SCRIPT}. Written by `mixid init`."]
    for name, keys in sections.items():
        lines += ["", f"[{name}]", *(f"{key} = {toml_value(it)}" for key, it in keys.items())]
    return "\n".join([*lines, ""])
