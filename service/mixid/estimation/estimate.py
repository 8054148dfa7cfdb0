"""What an estimator returns, and how that becomes the values of a result."""

from dataclasses import dataclass

import numpy as np

from mixid.estimation.filling import fill_time_s
from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.fit.optimiser import Fit
from mixid.estimation.fit.posterior import Component
from mixid.results.evidence import BenchEvidence
from mixid.results.result import (
    NO_VALUE,
    PARAMETER_NAMES,
    NoValue,
    Parameter,
    Parameters,
    TauSource,
)
from mixid.settings.engine import ModelName, PrecisionLimits
from mixid.signals import Floats

LEAD_NAME = "injection_lead_s"
"""Results give the lead in seconds."""

_UNITS = {"tau_s": "s", "t_d": "s"}
_MAX_LOG = 10.0
"""Keeps a logarithm that the data have barely touched from overflowing."""


def gradient_of(name: str) -> Floats:
    """Of one of the seven parameters by θ; of its logarithm where θ holds that."""
    unit = np.eye(p.COUNT)
    gradient: Floats = -unit[p.SHARE_B] - unit[p.SHARE_C] if name == "a" else unit[p.INDEX[name]]
    return gradient


def reported(name: str, theta: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """A parameter's value and standard deviation, for one θ or for a stack of them."""
    gradient = gradient_of(name)
    value, std = theta @ gradient, np.sqrt(gradient @ covariance @ gradient)
    if name == "a":
        return 1 + value, std
    if p.TABLE[p.INDEX[name]].is_log:
        value = np.exp(np.minimum(value, _MAX_LOG))
        return value, value * std
    return value, std


def max_std(limits: PrecisionLimits, name: str) -> float:
    """The limit of one of the seven parameters: in its unit, and for tau_s as a share."""
    of_times = {"tau_s": limits.tau_s_pct / 100, "t_d": limits.t_d_ms / 1000}
    return float(of_times[name] if name in of_times else getattr(limits, name))


@dataclass(frozen=True)
class Estimate:
    """A model with its uncertainty. Every method gives one, so all are verified alike."""

    fit: Fit
    """The method's model, with a pass of the filter at it."""
    reported: Gaussian
    """Of θ as a result gives it. Without pressure its τs is the one that lambda sees."""
    posterior: Gaussian
    """Of θ as the model takes it."""
    notes: tuple[str, ...] = ()
    likeliest: "Estimate | None" = None
    """The likelihood's maximum, if the method does not seek it."""
    model_name: ModelName = "basic"
    pressure_manifold_s: float | None = None
    """By the manifold pressure alone, where that was used."""
    profile_id: str | None = None
    bench_evidence: BenchEvidence | None = None
    components: tuple[Component, ...] = ()
    """Of the posterior from this bank's lambda alone."""

    @property
    def tau_s_source(self) -> TauSource:
        if self.fit.model.is_by_pressure:
            return "none"
        return "lambda" if self.pressure_manifold_s is None else "pressure"

    def value_and_std(self, name: str) -> tuple[float, float]:
        """Of a parameter, by its name in results."""
        if name == LEAD_NAME:
            cycles, cycles_std = p.last_lead_cycles(self.reported.mean), self.reported.std[p.LEAD]
            return cycles * self.fit.problem.cycle_s, float(cycles_std) * self.fit.problem.cycle_s
        value, std = reported(name, *self.reported)
        return float(value), float(std)

    def advance_s(self) -> tuple[float, float]:
        """How far the charge is ahead of its fuel's mark in the air signal, and the std of that."""
        gradient = np.zeros(p.COUNT)
        gradient[[p.LEAD, p.AIR_AGE]] = self.fit.problem.cycle_s, 1.0
        gradient[p.PRESSURE_AGE] = self.fit.model.is_by_pressure
        mean, covariance = self.posterior
        return float(gradient @ mean), float(gradient @ covariance @ gradient) ** 0.5

    def parameters(self, limits: PrecisionLimits) -> Parameters:
        """The seven parameters, each determined if its error bar is within its limit."""
        found: dict[str, Parameter | NoValue] = {}
        for name in PARAMETER_NAMES:
            value, std = self.value_and_std(name)
            is_precise = std <= max_std(limits, name) * (value if name == "tau_s" else 1.0)
            unit = _UNITS.get(name, "")
            found[name] = Parameter(value=value, std=std, unit=unit, determined=is_precise)
        if self.fit.model.is_by_pressure:
            found["tau_s"] = NO_VALUE
        return Parameters.model_validate(found)

    def derived_values(self) -> dict[str, float]:
        """What the table reports under `derived`. A time `x_s` has its error bar in `x_std_s`."""
        values: dict[str, float] = {}
        rows = (row for row in p.TABLE if row.basic is None or self.model_name == "full")
        unused = p.unused(self.posterior.mean)
        names = [row.name for row in rows if row.is_derived and p.INDEX[row.name] not in unused]
        if self.fit.model.is_by_pressure:
            names += [p.TABLE[index].name for index in p.WARMING]
            values["manifold_fill_s"] = round(fill_time_s(self.fit.problem), 3)
        if early := round(float(self.posterior.mean[p.EARLY_FUEL]), 3):
            values[p.TABLE[p.EARLY_FUEL].name] = early
        if self.model_name == "full" or self.posterior.mean[p.LEAD] > p.FIXED:
            names.append(LEAD_NAME)
        for name in names:
            value, std = self.value_and_std(name)
            if name.endswith("_s"):  # whole microseconds, so a time that was set comes back as set
                values |= {name: round(value, 6), f"{name[:-2]}_std_s": round(std, 6)}
            else:
                values |= {name: value, f"{name}_std": std}
        return values
