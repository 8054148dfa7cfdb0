"""Words why a method's estimate does not count although the default's would."""

from mixid.estimation.checks.verdict import ESSENTIAL, MAX_STEP_MISFIT
from mixid.estimation.estimate import Estimate
from mixid.estimation.fit.optimiser import Fit
from mixid.model.film import Film, film_error_pct
from mixid.settings.engine import PrecisionLimits


def bias_reason(
    estimate: Estimate, likeliest: Estimate, limits: PrecisionLimits, failed: bool
) -> str | None:
    """For sound data, so that the method is to blame if its estimate `failed` a check."""
    parameters = estimate.parameters(limits)
    gaps = [name for name in ESSENTIAL if not getattr(parameters, name).determined]
    film_gap_pct = film_error_pct(_film(estimate.fit), _film(likeliest.fit))
    if film_gap_pct > 100 * MAX_STEP_MISFIT:
        gaps.append(f"the film's step response (by {film_gap_pct:.0f}% of the step)")
    if not (gaps or failed):
        return None
    where = f" in {', '.join(gaps)}" if gaps else ""
    return (
        f"The data are sound, but this method misses their best fit{where}; use the default"
        " method, adaptive-ekf."
    )


def _film(fit: Fit) -> Film:
    return fit.model.film.per_update(fit.problem.films(fit.model))
