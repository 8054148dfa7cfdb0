"""Gaussian knowledge of a vector: as a distribution, and as the evidence of some data."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mixid.signals import Floats

RIDGE = 1e-12
"""The share by which a matrix's diagonal is raised before it is inverted."""


@functools.cache
def _ridge(size: int) -> Floats:
    return RIDGE * np.eye(size)


def inverse(information: Floats) -> Floats:
    """Inverted after scaling, since the parameters' units differ by many orders."""
    root = np.diagonal(information, 0, -2, -1) ** -0.5
    scale = root[..., :, None] * root[..., None, :]
    inverted: Floats = np.linalg.inv(information * scale + _ridge(root.shape[-1])) * scale
    return inverted


class Evidence(NamedTuple):
    """A log-likelihood of x, as −½ xᵀ J x + hᵀ x. J may be singular. Independent ones add up."""

    information: Floats
    """J."""
    pull: Floats
    """h."""

    @classmethod
    def at(cls, x: Floats, score: Floats, information: Floats) -> Self:
        """From the log-likelihood's gradient and curvature at a point."""
        return cls(information, score + information @ x)

    def plus(self, other: "Evidence") -> "Evidence":
        return Evidence(self.information + other.information, self.pull + other.pull)

    def scaled(self, weight: float) -> "Evidence":
        return Evidence(weight * self.information, weight * self.pull)

    def of_part(self, kept: list[int]) -> "Evidence":
        """With the other entries integrated out. J must be regular in those."""
        rest = [index for index in range(len(self.pull)) if index not in kept]
        through = self.information[np.ix_(kept, rest)] @ inverse(
            self.information[np.ix_(rest, rest)]
        )
        return Evidence(
            self.information[np.ix_(kept, kept)] - through @ self.information[np.ix_(rest, kept)],
            self.pull[kept] - through @ self.pull[rest],
        )

    def of_cause(self, design: Floats, offset: Floats, scatter: Floats) -> "Evidence":
        """The evidence on y, where x = offset + design · y + noise with the stds `scatter`."""
        blur = np.linalg.inv(np.eye(len(offset)) + self.information * scatter**2)
        information = blur @ self.information
        pull = blur @ self.pull - information @ offset
        return Evidence(design.T @ (information + information.T) / 2 @ design, design.T @ pull)


class Gaussian(NamedTuple):
    """A normal distribution."""

    mean: Floats
    covariance: Floats

    @property
    def std(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    def given(self, evidence: Evidence) -> "Gaussian":
        """The posterior."""
        covariance = inverse(inverse(self.covariance) + evidence.information)
        surprise = evidence.pull - evidence.information @ self.mean
        return Gaussian(self.mean + covariance @ surprise, covariance)

    def given_on_part(self, kept: list[int], evidence: Evidence) -> tuple["Gaussian", float]:
        """The posterior after evidence on some entries, and the surprise at that evidence: the
        negative logarithm of its expected likelihood."""
        information, pull = evidence
        mean, rows = self.mean[kept], self.covariance[kept]
        score, shrinking = (
            pull - information @ mean,
            np.eye(len(kept)) + rows[:, kept] @ information,
        )
        gains = np.linalg.solve(shrinking, rows).T
        step = gains @ score
        surprise = np.linalg.slogdet(shrinking)[1] - score @ step[kept] - mean @ (pull + score)
        covariance = self.covariance - gains @ information @ rows
        return Gaussian(self.mean + step, covariance), float(surprise) / 2

    def cost_at(self, x: Floats) -> float:
        """The negative log-density, less a constant."""
        gap = x - self.mean
        return (
            float(gap @ inverse(self.covariance) @ gap + np.linalg.slogdet(self.covariance)[1]) / 2
        )

    def widened(self, index: int, std: float) -> "Gaussian":
        """With independent doubt added to one entry."""
        covariance = self.covariance.copy()
        covariance[index, index] += std**2
        return Gaussian(self.mean, covariance)

    def part(self, kept: list[int]) -> "Gaussian":
        """The distribution of some entries."""
        return Gaussian(self.mean[kept], self.covariance[np.ix_(kept, kept)])

    def scaled(self, factors: Floats) -> "Gaussian":
        """With each standard deviation times its factor."""
        return Gaussian(self.mean, self.covariance * np.outer(factors, factors))

    def over(self, prior: "Gaussian") -> Evidence:
        """The evidence that turns a prior into this. None in a direction that has not narrowed."""
        root = np.linalg.cholesky(prior.covariance)
        whitening = np.linalg.inv(root)
        variances, directions = np.linalg.eigh(whitening @ self.covariance @ whitening.T)
        narrowed = variances < 1
        axes, precisions = (directions.T @ whitening)[narrowed], 1 / variances[narrowed]
        score = axes.T @ (precisions * (axes @ (self.mean - prior.mean)))
        return Evidence.at(prior.mean, score, axes.T * (precisions - 1) @ axes)


def mixture_of(normals: Sequence[Gaussian], weights: Floats) -> Gaussian:
    """The mean and covariance of a weighted sum of Gaussians."""
    shares = weights / weights.sum()
    means, covariances = (np.array(each) for each in zip(*normals, strict=True))
    apart = means - shares @ means
    return Gaussian(shares @ means, np.tensordot(shares, covariances, 1) + apart.T * shares @ apart)
