"""What a run's lambda is weighed against: the settings, a profile, and the manifold pressure."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mixid.estimation import assumptions
from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.fit.pressure import Manifold, fit_manifold
from mixid.estimation.fit.prior import Prior
from mixid.estimation.profile import learning, trends
from mixid.model.film import FilmStructure
from mixid.results.profile import Profile
from mixid.sampling.samples import Samples, SegmentMeans
from mixid.settings import Settings
from mixid.settings.section import AUTO
from mixid.signals import Floats

CYLINDER_LOG_ODDS = 1.0
"""For a film per cylinder, before any data: each port has its own walls."""
IDEAL_LOG_ODDS = 3.0
"""For an ideal bench, once its user states that it has no lead. Otherwise as much against."""


@dataclass(frozen=True)
class Knowledge:
    """The priors of one bank in one run."""

    prior: Prior
    """Without the manifold pressure."""
    is_full: bool
    ideal: Prior | None = None
    """The same if the bench is ideal, with the odds against that in its cost."""
    profile: Profile | None = None
    uses_pressure: bool = True
    notes: tuple[str, ...] = ()
    batch: Prior | None = None
    """The same with two injections a cycle, if that is open."""

    @classmethod
    def of(cls, samples: Samples, settings: Settings, profile: Profile | None) -> Self:
        engine = settings.engine
        is_full, lead_deg = settings.estimator.uses_full_model, engine.injection_lead_deg
        profile = profile if is_full else None
        structures = _structures(samples, settings, profile)

        def prior_of(coefficients: Gaussian, pulses: int = engine.injections_per_cycle) -> Prior:
            prior = Prior.of(trends.at_point(coefficients, samples.point), samples, structures)
            if not is_full:
                prior = assumptions.assumed(
                    prior, settings.sensor.known_s("basic"), samples.bus_errors
                )
            prior = prior.fixed(p.EARLY_FUEL, early := 1 - 1 / pulses)
            return prior if lead_deg is None else prior.fixed(p.LEAD, lead_deg / 720 + early / 2)

        ideal, unlearnt = None, trends.unlearnt(settings.sensor)
        # An ideal bench has neither a lead nor a pressure that departs from the density.
        if is_full and not (lead_deg or samples.is_by_pressure or engine.injections_per_cycle > 1):
            stated = prior_of(
                trends.with_floor(learning.as_stated(profile, settings.sensor), unlearnt)
            )
            ideal = _ideal(stated, prior_of(unlearnt))
        known = trends.with_floor(learning.coefficients_of(profile, settings.sensor), unlearnt)
        may_be_batch = samples.is_by_pressure and engine.stated_injections == AUTO
        batch = prior_of(known, pulses=2) if may_be_batch else None
        return cls(prior_of(known), is_full, ideal, profile, batch=batch)

    def pressure_of(self, samples: Samples) -> SegmentMeans | None:
        """If it is to be used."""
        return samples.manifold if self.is_full and self.uses_pressure else None

    def with_pressure(
        self, samples: Samples, near: Floats | None = None
    ) -> tuple[Prior, Manifold | None]:
        """The prior, and the fit of the pressure if that is in it. `near` is a guess of θ."""
        means = self.pressure_of(samples)
        manifold = fit_manifold(means, self.prior) if means else None
        return self.prior.given(manifold.evidence(near)) if manifold else self.prior, manifold


def _ideal(prior: Prior, unlearnt: Prior) -> Prior:
    """A profile shifts the odds by how much likelier it has made that all those effects are 0."""
    absent = [index for index in p.ABSENT_IF_IDEAL if prior.is_free(index)]
    zero = np.zeros(len(absent))
    cost = prior.normal.part(absent).cost_at(zero) - unlearnt.normal.part(absent).cost_at(zero)
    return replace(
        prior.without(absent),
        offset=cost + (IDEAL_LOG_ODDS if p.LEAD in absent else -IDEAL_LOG_ODDS),
    )


def _structures(
    samples: Samples, settings: Settings, profile: Profile | None
) -> dict[FilmStructure, float]:
    """Each with its cost in the prior. With one cylinder per bank the two are the same."""
    if settings.estimator.film_structure != "auto":
        return {settings.estimator.film_structure: 0.0}
    log_odds = CYLINDER_LOG_ODDS + (profile.cylinder_log_odds if profile else 0.0)
    return {"bank": 0.0, "cylinder": -log_odds} if samples.cylinders > 1 else {"bank": 0.0}
