"""An estimate's doubt as a few sets of named values, for those who know nothing of θ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixid.estimation.estimate import LEAD_NAME, Estimate
from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.fit.optimiser import optimise
from mixid.estimation.fit.search import CLOSE
from mixid.estimation.fit.uncertainty import scatter_ratios


def sigma_points(estimate: Estimate, names: Sequence[str], step: float) -> list[dict[str, float]]:
    """The mean, then a point `step` stds from it along each independent direction of the doubt.

    tau_s is the manifold's own. What the basic model takes as absent is in its doubt too.
    """
    indices = [p.LEAD if name == LEAD_NAME else p.INDEX[name] for name in names]
    normal = estimate.posterior if estimate.model_name == "full" else _with_effects(estimate)
    whole = normal.mean
    # The bus's timing and the model's error leave c open too, as the reported distribution knows.
    added = estimate.reported.std[p.SHARE_C] ** 2 - estimate.posterior.std[p.SHARE_C] ** 2
    mean, covariance = normal = normal.widened(p.SHARE_C, max(added, 0.0) ** 0.5).part(indices)
    variances, axes = np.linalg.eigh(covariance / np.outer(normal.std, normal.std))
    offsets = (axes * np.sqrt(np.maximum(variances, 0.0))).T * normal.std
    mean = np.where(np.equal(indices, p.LEAD), p.last_lead_cycles(whole), mean)
    scales = np.where(np.equal(indices, p.LEAD), estimate.fit.problem.cycle_s, 1.0)
    return [
        {name: p.TABLE[i].value(x) for name, i, x in zip(names, indices, point, strict=True)}
        for point in scales * np.vstack((mean, mean + step * offsets))
    ]


def _with_effects(estimate: Estimate) -> Gaussian:
    """The posterior of an ideal bench with effects, at the maximum nearest to a basic fit.

    The effects' priors cannot just be added, as the seven parameters have absorbed most of them.
    """
    fit = (estimate.likeliest or estimate).fit
    mean, std = fit.prior.mean.copy(), fit.prior.std.copy()
    effects = [index for index in p.in_groups(p.EFFECTS) if p.TABLE[index].trend]
    effects = [index for index in effects if index not in p.ABSENT_IF_IDEAL]
    mean[effects], std[effects] = p.MEAN[effects], np.maximum(p.STD, std)[effects]
    freed = fit.under(replace(fit.prior, mean=mean, covariance=np.diag(std**2)))
    found = optimise(freed, settled=CLOSE)
    return found.normal.scaled(scatter_ratios(found))
