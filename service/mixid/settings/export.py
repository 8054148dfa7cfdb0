"""The settings of `[export]`, `[export.labels]` and `[export.units]`."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from mixid.settings.section import Section

MAX_LABEL_LENGTH = 128
"""The longest short name that CDFX allows."""


def _legal(label: str) -> str:
    if label and not re.fullmatch(r"[A-Za-z_]\w*(\.\w+|\[\d+\])*", label, re.ASCII):
        raise ValueError(
            "a label starts with a letter or _ and has only A to Z, digits, _, . and [0];"
            ' "" leaves the map out'
        )
    return label


Label = Annotated[str, AfterValidator(_legal)]
TimeUnit = Literal["s", "ms", "us"]


def _label(default: str, meaning: str) -> Any:
    return Field(default, description=f'{meaning} "" leaves it out.')


class Labels(Section):
    """The names of the maps in the ECU."""

    tau_s: Label = _label("tau_s", "Time constant of the manifold.")
    t_d: Label = _label("t_d", "Dead time.")
    alpha: Label = _label("alpha", "Pole of the slow film.")
    beta: Label = _label("beta", "Pole of the fast film.")
    a: Label = _label("a", "Share of the slow film.")
    b: Label = _label("b", "Share of the fast film.")
    c: Label = _label("c", "Share that is burnt at once.")
    tau_slow: Label = _label("tau_slow", "Time constant of the slow film.")
    tau_fast: Label = _label("tau_fast", "Time constant of the fast film.")
    one_film_x: Label = _label("one_film_x", "X, for an ECU with one film.")
    one_film_tau: Label = _label("one_film_tau", "Tau, for an ECU with one film.")
    one_film_error: Label = _label("one_film_error", "Error of the single film against the two.")
    ecu_lag: Label = _label("ecu_lag", "Lag of the air flow that goes with the engine's film.")
    tuned_lag: Label = _label("tuned_lag", "For the ECU: the tuned lag of the air flow.")
    tuned_alpha: Label = _label("tuned_alpha", "For the ECU: the tuned slow pole.")
    tuned_beta: Label = _label("tuned_beta", "For the ECU: the tuned fast pole.")
    tuned_a: Label = _label("tuned_a", "For the ECU: the tuned slow share.")
    tuned_b: Label = _label("tuned_b", "For the ECU: the tuned fast share.")
    state: Label = Field(
        "state", min_length=1, description="The map of cell states: measured, filled or missing."
    )


class Units(Section):
    """The units of the exports. The values are converted."""

    speed: Literal["rpm", "1/min", "U/min", "rev/s", "rad/s"] = Field(
        "rpm", description='Unit of the x axis: "rpm", "1/min", "U/min", "rev/s" or "rad/s".'
    )
    load: Literal["%", "-"] = Field(
        "%", description='Unit of the y axis: "%", or "-" for a fraction.'
    )
    shares: Literal["-", "%"] = Field("-", description='Unit of a, b, c and X: "-" or "%".')
    tau_s: TimeUnit = Field("s", description='Unit of tau_s. Each time takes "s", "ms" or "us".')
    t_d: TimeUnit = Field("s", description="Unit of the dead time.")
    tau_slow: TimeUnit = Field("s", description="Unit of the slow film's time constant.")
    tau_fast: TimeUnit = Field("s", description="Unit of the fast film's time constant.")
    one_film_tau: TimeUnit = Field("s", description="Unit of the single film's time constant.")
    ecu_lag: TimeUnit = Field("s", description="Unit of the ECU's lag.")
    tuned_lag: TimeUnit = Field("s", description="Unit of the tuned lag.")


class ExportSettings(Section):
    """What `mixid export` writes."""

    bank_suffixes: list[str] = Field(
        ["_bank1", "_bank2"],
        min_length=1,
        description="Appended to each label in DCM and CDFX, by bank.",
    )
    decimal_comma: bool = Field(
        False, description="CSV with decimal commas and semicolons, as in a German Excel."
    )
    labels: Labels = Labels()
    units: Units = Units()

    @model_validator(mode="after")
    def _labels_differ(self) -> Self:
        for suffix in self.bank_suffixes:
            try:
                _legal(f"x{suffix}")
            except ValueError:
                raise ValueError(
                    f"the bank suffix {suffix!r} may have only A to Z, digits, _, . and [0]"
                ) from None
        seen = set()
        for label in (name + end for _, name in self.labels if name for end in self.bank_suffixes):
            if len(label) > MAX_LABEL_LENGTH:
                raise ValueError(f"the label {label[:20]}… is over {MAX_LABEL_LENGTH} characters")
            if label.lower() in seen:
                raise ValueError(f"two maps would be named {label}; change a label or a suffix")
            seen.add(label.lower())
        return self
