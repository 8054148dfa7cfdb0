"""The curves behind a result, thinned so that the result can carry them."""

import numpy as np

from mixid.estimation.checks.verdict import essential
from mixid.estimation.estimate import reported
from mixid.estimation.filter.problem import BLOCKS
from mixid.estimation.fit.gaussian import inverse
from mixid.estimation.fit.optimiser import Fit
from mixid.results.evidence import Curve, Traces
from mixid.signals import Floats, Series

MAX_POINTS = 800


def traces(fit: Fit, modelled: Floats, cylinder_flow_kg_h: Series | None) -> Traces:
    """Means over equal bins of time, which count from the first reading."""
    time_s = fit.problem.reading_s - fit.problem.reading_s[0]
    step_s = np.ceil(1000 * max(time_s[-1] / MAX_POINTS, fit.problem.sample_time_s)) / 1000
    bins = (time_s / step_s).astype(np.int64)
    counts = np.bincount(bins)

    def binned(values: Floats) -> list[float | None]:
        means = np.round(np.bincount(bins, values) / np.maximum(counts, 1), 4)
        return list(np.where(counts > 0, means, None))  # type: ignore[call-overload]

    flow = None
    if cylinder_flow_kg_h is not None:
        flow = binned(np.interp(fit.problem.reading_s, *cylinder_flow_kg_h))
    ends = np.searchsorted(fit.problem.block, np.arange(BLOCKS), side="right") - 1
    return Traces(
        step_s=step_s,
        measured=binned(fit.problem.reading),
        modelled=binned(modelled),
        cylinder_air_flow_kg_h=flow,
        history_time_s=np.round(time_s[ends], 2).tolist(),
        history=_history(fit),
    )


def _history(fit: Fit) -> dict[str, Curve]:
    """The estimate at the end of each block, as one scoring step from the final estimate."""
    theta, (scores, informations) = fit.model.theta, fit.last.per_block
    covariances = inverse(np.cumsum(informations, axis=0) + fit.of_prior.information)
    scores = np.cumsum(scores, axis=0) + fit.of_prior.score
    thetas = theta + np.einsum("bij,bj->bi", covariances, scores)
    curves = {
        name: reported(name, thetas, covariances) for name in essential(fit.model.is_by_pressure)
    }
    return {
        name: Curve(value=values.round(5).tolist(), std=stds.round(5).tolist())
        for name, (values, stds) in curves.items()
    }
