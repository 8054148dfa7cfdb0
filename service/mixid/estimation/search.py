"""Finds the best of the likelihood's local maxima, with no start value from the user."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mixid.estimation import filter as ekf
from mixid.estimation.ascent import Fit, ascend
from mixid.estimation.delay import rough_dead_time_s
from mixid.estimation.disturbances import cycle_pattern, gated
from mixid.estimation.prior import Prior
from mixid.estimation.problem import Model, Problem
from mixid.results.result import FilmStructure
from mixid.sampling.samples import Samples

ROUGH = 3.0
"""Expected gain in log-likelihood at which a first climb is good enough."""
CLOSE = 0.3
"""The same, for a fit that is compared with others."""
ALIAS_SHARE_C = 0.04
ALIAS_PENALTY = 15.0
RIVAL_MARGIN = 8.0
"""A maximum within so much log-likelihood of the best one stays a possibility."""

_GATING_ROUNDS = 3
_HOPS = 6


def first_fit(samples: Samples, prior: Prior, structure: FilmStructure) -> Fit:
    """A rough fit from the prior's mean and the cross-correlation's dead time."""
    model = Model(prior.mean, structure)
    dead_time_s = rough_dead_time_s(Problem.of(samples), model)
    model = model.moved({ekf.DEAD_TIME: dead_time_s})
    problem = Problem.of(samples, dead_time_s)
    problem = gated(problem, problem.filter(model, ekf.LIKELIHOOD))
    return ascend(Fit.of(problem, prior, model), settled=ROUGH)


def cleaned(samples: Samples, prior: Prior, model: Model) -> Fit:
    """Start afresh at a model, and remove the disturbances that it reveals."""
    problem = Problem.of(samples, model.theta[ekf.DEAD_TIME])
    for _ in range(_GATING_ROUNDS):
        before, problem = problem, gated(problem, problem.filter(model, ekf.LIKELIHOOD))
        if problem is before:
            break
    problem = replace(problem, reading=problem.reading - cycle_pattern(problem, model))
    return Fit.of(problem, prior, model)


def best_and_rivals(fit: Fit, structures: Sequence[FilmStructure]) -> tuple[Fit, list[Fit]]:
    """Try the other film structure and the neighbouring dead times; keep what comes close."""
    found = [ascend(fit, settled=CLOSE)]
    for _ in range(_HOPS):
        best = start = min(found, key=rank)
        for model in _neighbours(start, structures):
            if any(_is_near(model, known) for known in found):
                continue
            other = ascend(start.at(model), settled=CLOSE, rival=rank(best) + RIVAL_MARGIN)
            twins = [known for known in found if _is_near(other.model, known)]
            found = [known for known in found if not _is_near(other.model, known)]
            found.append(min([*twins, other], key=rank))
            best = min(found, key=rank)
        if best is start:
            break
    best, *others = sorted(found, key=rank)
    best = ascend(best)
    return best, [other for other in others if rank(other) < rank(best) + RIVAL_MARGIN]


def rank(fit: Fit) -> float:
    """The cost, with a penalty for a fit in which no fuel burns at once.

    The dead time ends where the response starts. With c near zero it starts a sample later, and
    the fit is an alias of the one with that longer dead time.
    """
    return fit.cost + (ALIAS_PENALTY if fit.model.theta[ekf.SHARE_C] < ALIAS_SHARE_C else 0.0)


def _is_near(model: Model, fit: Fit) -> bool:
    apart_s = abs(model.theta - fit.model.theta)[ekf.DEAD_TIME]
    return model.structure == fit.model.structure and apart_s < fit.problem.sample_time_s / 2


def _neighbours(fit: Fit, structures: Sequence[FilmStructure]) -> Iterator[Model]:
    """The same step response, read as another structure or one sample earlier or later."""
    model, period_s = fit.model, fit.problem.sample_time_s
    dead_time_s, alpha, b, c = model.theta[[ekf.DEAD_TIME, ekf.ALPHA, ekf.SHARE_B, ekf.SHARE_C]]
    one_film = {ekf.BETA: min(fit.prior.mean[ekf.BETA], alpha / 2), ekf.SHARE_B: 0.0}
    for structure in structures:
        if structure != model.structure:
            # The wrong structure bends the fast film and α to mimic the right one.
            fresh = one_film | {ekf.ALPHA: (alpha + fit.prior.mean[ekf.ALPHA]) / 2}
            yield Model(model.theta, structure).moved(fresh)
    next_share = c + (1 - b - c) * (1 - alpha) + b * (1 - model.theta[ekf.BETA])
    later_c = next_share if model.structure == "bank" else c
    yield model.moved(one_film | {ekf.DEAD_TIME: dead_time_s + period_s, ekf.SHARE_C: later_c})
    if dead_time_s > period_s / 2:
        earlier_c = 0.0 if model.structure == "bank" else c
        yield model.moved({ekf.DEAD_TIME: dead_time_s - period_s, ekf.SHARE_C: earlier_c})
