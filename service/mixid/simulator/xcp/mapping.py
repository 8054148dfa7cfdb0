"""The settings with which mixid drives the virtual ECU over XCP."""

from typing import Any

from mixid.simulator.xcp.software import software_for


def _at(event: str, **labels: str) -> dict[str, dict[str, str]]:
    return {key: {"label": label, "event": event} for key, label in labels.items()}


INPUTS = {
    **_at("segment", speed="nmot_w", load="rl_w", segment_counter="segctr", bank="zbank"),
    **_at("segment", injection_time="te_w", injection_counter="segctr"),
    **_at("2ms", air_flow="mshfm_w"),
    **_at("5ms", lambda_1="lamsoni_w", lambda_1_valid="B_sbbvk"),
    **_at("5ms", lambda_2="lamsoni2_w", lambda_2_valid="B_sbbvk2"),
    **_at(
        "20ms",
        coolant_temperature="tmot",
        battery_voltage="ub",
        lambda_control_active="B_lr",
        lambda_adaptation_active="B_lra",
        purge_active="B_te",
        egr_active="B_agr",
        film_compensation_active="B_uk",
        post_injection_active="B_nsp",
        load_filter_active="B_rlf",
    ),
}
"""`[xcp.inputs]`. The injection time is effective, so set `mapping.injector_dead_time_ms = 0`."""

PRESSURE_INPUT = _at("1ms", manifold_pressure="ps_w")
"""An addition to `INPUTS`. As on CAN, a bench has no manifold pressure by default."""


def compensation_switches(strategy: str | None) -> list[str]:
    """The labels of `disable` that a proof leaves alone. `strategy` is `sim.xcp.strategy`."""
    software = software_for(strategy)
    return [*software.film_switches, software.load_filter_switch]


def command_for(strategy: str | None) -> dict[str, Any]:
    """`[xcp.command]`."""
    *film, load_filter = compensation_switches(strategy)
    return {
        "injection_trim": {"label": "FRKAP", "as": "factor"},
        "pedal_offset": {"label": "PEDOFS", "as": "offset"},
        "disable": {
            "CLRS": 0,
            "NOLRA": 1,
            "SWTEV": 0,
            "SWAGR": "off",
            **dict.fromkeys(film, 0),
            "DRLMIN": 150,
            load_filter: 0,
        },
        "fixed_injection_time": {"label": "TEFIX"},
        "fix_injection": {"CWTEFIX": 1},
        **({"compensation": [*film, load_filter]} if strategy else {}),
    }


def calibration_for(strategy: str) -> dict[str, Any]:
    """`[calibration]`."""
    return {
        "strategy": strategy,
        "labels": {name: label.name for name, label in software_for(strategy).tables.items()},
        "axes": {"speed": ["nmot_w", "nmot"], "load": ["rlp_w"], "coolant": ["tmot"]},
    }


COMMAND = command_for(None)
"""`[xcp.command]` for an ECU with no strategy."""

WATCHDOG = "WDCTR"
"""`xcp.watchdog`, for an ECU with `sim.xcp.watchdog`."""
