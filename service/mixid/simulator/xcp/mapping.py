"""The settings with which mixid drives the virtual ECU over XCP."""

from typing import Any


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

COMMAND: dict[str, Any] = {
    "injection_trim": {"label": "FRKAP", "as": "factor"},
    "pedal_offset": {"label": "PEDOFS", "as": "offset"},
    "disable": {
        "CLRS": 0,
        "NOLRA": 1,
        "SWTEV": 0,
        "SWAGR": "off",
        "KFBAKL": 0,
        "KFVAKL": 0,
        "DRLMIN": 150,
        "ZKRLF": 0,
    },
    "fixed_injection_time": {"label": "TEFIX"},
    "fix_injection": {"CWTEFIX": 1},
}
"""`[xcp.command]`."""

WATCHDOG = "WDCTR"
"""`xcp.watchdog`, for an ECU with `sim.xcp.watchdog`."""
