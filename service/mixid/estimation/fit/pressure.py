"""What the manifold pressure tells of τs and of the HFM's lag, with no lambda.

Segment means of the air per segment A, the speed N and the pressure P are related by

    P = slope · W (A + (H − 1) (A + N)) / ((1 + τs s) (1 + τp s))

where H undoes the HFM's lag, tail and age, W is the warming of the air, and τp the pressure
sensor's lag. Both signals are noisy, so the fit is the errors-in-variables one, in the frequency
domain. Counting time in segments makes it exact for a speed that moves.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.cleaning import MAD_TO_STD
from mixid.estimation.fit.gaussian import Evidence, inverse
from mixid.estimation.fit.prior import Prior, Term
from mixid.model.sensor import HFM_TAIL_S, WARMING_LAGS_S
from mixid.sampling.samples import SegmentMeans
from mixid.signals import Floats

FITTED = [p.LOG_MANIFOLD, p.HFM_LAG, p.AIR_AGE, p.HFM_TAIL, p.PRESSURE_LAG, *p.WARMING]
MIN_SEGMENTS = 100
HIGHEST_HZ = 15.0
HIGHEST_PER_SEGMENT = 0.2
"""The band of the fit ends at the lower of these two frequencies, clear of aliasing."""
SLOPES = (0.3, 1.5)
"""The relative swing of the pressure over that of the air; below 1 by the pressure's offset."""
MAX_UNEXPLAINED = 0.3
"""Of the pressure's spread in the band. With more, the pressure does not follow the air."""
AGE_DOUBT_S = 0.002
"""On the air's age. This fit times the air flow against the pressure, and lambda times it against
the injection. The two differ by the pressure's own age."""

_ITERATIONS = 30
_FIRST_BIN = 2
"""Lower ones hold the sensors' drift."""
_SPIKE_SIGMAS = 8.0
_SLOPE = len(FITTED)
"""The fit's vector has FITTED, then the slope, and two terms for the run's start and end not
matching."""

Spectrum = NDArray[np.complex128]


class _Spectra(NamedTuple):
    s: Spectrum
    """The Laplace variable of each bin."""
    air: Spectrum
    speed: Spectrum
    pressure: Spectrum
    air_variance: float
    pressure_variance: float


class Manifold(NamedTuple):
    """The fit of the pressure."""

    spectra: _Spectra
    x: Floats
    """Its maximum with no lambda."""
    scatter: float
    """How much more the bins that matter scatter than the noise explains, in variance."""

    @property
    def manifold_s(self) -> float:
        return float(np.exp(self.x[0]))

    def evidence(self, near: Floats | None = None) -> Evidence:
        """On θ. It holds near that θ, or else near the pressure's own maximum.

        A warming that fades about as fast as the manifold fills can pass for a shorter τs. The
        likelihood then has a long, curved ridge, and its own maximum may lie anywhere on that.
        """
        x = self.x if near is None else np.append(near[FITTED], self.x[_SLOPE:])
        found = Evidence.at(x, *_score_and_information(*_linearised(self.spectra, x)))
        doubt = AGE_DOUBT_S * np.equal(FITTED, p.AIR_AGE)
        of_fitted = found.scaled(1 / self.scatter).of_part(list(range(_SLOPE)))
        return of_fitted.of_cause(np.eye(p.COUNT)[FITTED], 0 * doubt, doubt)


def fit_manifold(means: SegmentMeans, prior: Prior) -> Manifold | None:
    """None if there are too few segments, or the pressure does not follow the air."""
    if (spectra := _spectra(means)) is None:
        return None
    x, covariance = _fitted(spectra, prior)
    unexplained = np.linalg.norm(_residual(spectra, x)[0]) / np.linalg.norm(spectra.pressure)
    if not (SLOPES[0] < x[_SLOPE] < SLOPES[1] and unexplained < MAX_UNEXPLAINED):
        return None
    misfit, slopes = _linearised(spectra, x)
    leverage = np.einsum("ib,ib->b", slopes.conj(), covariance @ slopes).real
    return Manifold(spectra, x, max(1.0, float(np.average(abs(misfit) ** 2, weights=leverage))))


def _score_and_information(misfit: Spectrum, slopes: Spectrum) -> tuple[Floats, Floats]:
    return -2 * (slopes.conj() @ misfit).real, 2 * (slopes.conj() @ slopes.T).real


def _fitted(spectra: _Spectra, prior: Prior) -> tuple[Floats, Floats]:
    """The maximum and its covariance, by Gauss-Newton steps that shrink until they gain."""

    def of_prior(x: Floats) -> Term:
        theta = prior.mean.copy()
        theta[FITTED] = x[:_SLOPE]
        return prior.at(theta)

    def cost(x: Floats) -> float:
        return float(np.sum(abs(_whitened(spectra, x)) ** 2)) + of_prior(x).cost

    x, length = np.append(prior.mean[FITTED], (1.0, 0.0, 0.0)), 1.0
    for _ in range(_ITERATIONS):
        score, information = _score_and_information(*_linearised(spectra, x))
        known = of_prior(x)
        score[:_SLOPE] += known.score[FITTED]
        information[:_SLOPE, :_SLOPE] += known.information[np.ix_(FITTED, FITTED)]
        covariance = inverse(information)
        step = covariance @ score
        if length * step @ score < 0.02:
            break
        trial = x + length * step / max(1.0, np.max(abs(step[:_SLOPE]) / p.MAX_STEP[FITTED]))
        trial[:_SLOPE] = np.clip(trial[:_SLOPE], p.LOWER[FITTED], p.UPPER[FITTED])
        x, length = (trial, min(2 * length, 1.0)) if cost(trial) < cost(x) else (x, length / 3)
    return x, covariance


def _spectra(means: SegmentMeans) -> _Spectra | None:
    """Of the longest stretch without a gap."""
    known = np.isfinite(means.flow_kg_h + means.speed_rpm + means.pressure_kpa)
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2)
    part = slice(*max(edges, key=np.ptp, default=(0, 0)))
    speed, pressure = means.speed_rpm[part], means.pressure_kpa[part]
    air = means.flow_kg_h[part] / speed
    if len(air) < MIN_SEGMENTS or min(air.mean(), pressure.mean()) <= 0 or not np.ptp(pressure):
        return None
    signals = np.array(
        [air / air.mean(), speed / speed.mean(), _without_spikes(pressure / pressure.mean())]
    )
    spectra = np.fft.rfft(signals) / np.sqrt(len(air))
    per_segment = np.fft.rfftfreq(len(air))
    # The top of the spectrum holds little but noise. A median ignores aliased pulsation.
    noise = np.median(abs(spectra[::2, per_segment > 0.35]) ** 2, axis=1) / np.log(2) + 1e-10
    frequency_hz = per_segment / float(np.mean(np.diff(means.time_s[part])))
    band = (frequency_hz <= HIGHEST_HZ) & (per_segment <= HIGHEST_PER_SEGMENT)
    band[:_FIRST_BIN] = False
    if band.sum() < MIN_SEGMENTS // 10:
        return None
    return _Spectra(2j * np.pi * frequency_hz[band], *spectra[:, band], *noise)


def _without_spikes(values: Floats) -> Floats:
    """A damaged reading gives way to the median of itself and its neighbours."""
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(values, 2, "edge"), 5), 1)
    roughness = MAD_TO_STD * np.median(abs(np.diff(values)))
    return np.where(abs(values - smooth) > max(_SPIKE_SIGMAS * roughness, 0.03), smooth, values)


def _residual(spectra: _Spectra, x: Floats) -> tuple[Spectrum, Spectrum]:
    """What the model misses of the pressure, and its response to the air."""
    log_manifold, hfm_s, age_s, tail, sensor_s, *warming, slope, stored, direct = x
    s = spectra.s
    manifold = 1 / (1 + np.exp(log_manifold) * s)
    overshoot = sum(
        g * lag_s * s / (1 + lag_s * s) for g, lag_s in zip(warming, WARMING_LAGS_S, strict=True)
    )
    lagging = slope * (1 + overshoot) * manifold / (1 + sensor_s * s)
    held_back = tail * HFM_TAIL_S * s / (1 + HFM_TAIL_S * s)
    leading = (1 + hfm_s * s) * (1 + held_back) * np.exp(age_s * s) - 1
    modelled = lagging * (spectra.air + leading * (spectra.air + spectra.speed))
    return spectra.pressure - modelled - stored * manifold - direct, lagging * (1 + leading)


def _whitened(spectra: _Spectra, x: Floats) -> Spectrum:
    """The residual in units of its noise."""
    residual, response = _residual(spectra, x)
    variance = spectra.pressure_variance + abs(response) ** 2 * spectra.air_variance
    misfit: Spectrum = residual / np.sqrt(variance)
    return misfit


def _linearised(spectra: _Spectra, x: Floats) -> tuple[Spectrum, Spectrum]:
    """The whitened residual, and its derivatives by x."""
    misfits = _whitened(spectra, (x + 1e-7 * np.eye(len(x) + 1, len(x), -1)).T[..., None])
    return misfits[0], (misfits[1:] - misfits[0]) / 1e-7
