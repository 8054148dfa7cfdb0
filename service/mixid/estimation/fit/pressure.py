"""What the manifold pressure tells of τs and of the HFM's lag, with no lambda.

Segment means of the air per segment A, the speed N and the pressure P are related by

    P = slope · (A + τh s (A + N)) / ((1 + τs s) (1 + τp s))

with τh the HFM's lag and τp the pressure sensor's. Both signals are noisy, so the fit is the
errors-in-variables one, in the frequency domain. Counting time in segments makes it exact for a
speed that moves.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.cleaning import MAD_TO_STD
from mixid.estimation.fit.gaussian import Evidence, Gaussian, inverse
from mixid.sampling.samples import SegmentMeans
from mixid.signals import Floats

FITTED = [p.LOG_TAU_S, p.HFM_LAG, p.PRESSURE_LAG]
MIN_SEGMENTS = 100
HIGHEST_HZ = 15.0
HIGHEST_PER_SEGMENT = 0.2
"""The band of the fit ends at the lower of these two frequencies, clear of aliasing."""
SLOPES = (0.3, 1.5)
"""The relative swing of the pressure over that of the air; below 1 by the pressure's offset."""
MAX_UNEXPLAINED = 0.3
"""Of the pressure's spread in the band. With more, the pressure does not follow the air."""
MODEL_ERROR = 0.003
"""What the fit leaves out, such as the walls' heat, as a std of τs in units of itself."""
AGE_DOUBT_S = 0.002
"""On the HFM's lag. This fit times the air flow against the pressure, and lambda times it against
the injection. The two differ by the pressure's age, and in how they take a pure delay."""
DELAY_STDS_S = (0.0005, 0.01)
LATE_EVIDENCE = 4.0
"""A part of τh may be a pure delay, which would pass for a negative τp. Its wider prior is taken
if that gains so much log-likelihood."""

_ITERATIONS = 30
_FIRST_BIN = 2
"""Lower ones hold the sensors' drift."""
_SPIKE_SIGMAS = 8.0
_SLOPE = len(FITTED)
"""The fit's vector has FITTED, then the slope, the pure delay, and two terms for the run's start
and end not matching."""
_FLAT = 1e3

Spectrum = NDArray[np.complex128]


class _Spectra(NamedTuple):
    s: Spectrum
    """The Laplace variable of each bin."""
    air: Spectrum
    speed: Spectrum
    pressure: Spectrum
    air_variance: float
    pressure_variance: float


class _Optimum(NamedTuple):
    x: Floats
    cost: float
    prior: Gaussian


def pressure_evidence(means: SegmentMeans, prior: Gaussian) -> Evidence | None:
    """On θ. None if there are too few segments, or the pressure does not follow the air."""
    if (spectra := _spectra(means)) is None:
        return None
    usual, late = (_fitted(spectra, prior.part(FITTED), each) for each in DELAY_STDS_S)
    x, _, known = late if late.cost < usual.cost - LATE_EVIDENCE else usual
    unexplained = np.linalg.norm(_residual(spectra, x)[0]) / np.linalg.norm(spectra.pressure)
    if not (SLOPES[0] < x[_SLOPE] < SLOPES[1] and unexplained < MAX_UNEXPLAINED):
        return None
    misfit, slopes = _linearised(spectra, x)
    information, score = 2 * (slopes.conj() @ slopes.T).real, -2 * (slopes.conj() @ misfit).real
    # The bins that matter may scatter more than the noise explains.
    covariance = inverse(information + inverse(known.covariance))
    leverage = np.einsum("ib,ij,jb->b", slopes.conj(), covariance, slopes).real
    scatter = max(1.0, float(np.average(abs(misfit) ** 2, weights=leverage)))
    of_others = np.append(np.zeros(_SLOPE), known.std[_SLOPE:] ** -2)
    found = Evidence.at(x, score, information).scaled(1 / scatter)
    found = found.plus(Evidence(np.diag(of_others), of_others * known.mean))
    doubts = {p.LOG_TAU_S: MODEL_ERROR, p.HFM_LAG: AGE_DOUBT_S}
    errors = np.array([doubts.get(index, 0.0) for index in FITTED])
    return found.of_part(list(range(_SLOPE))).of_cause(np.eye(p.COUNT)[FITTED], 0 * errors, errors)


def _fitted(spectra: _Spectra, prior: Gaussian, delay_std_s: float) -> _Optimum:
    """Gauss-Newton steps, halved until they lower the cost."""
    others = [(1.0, _FLAT), (0.0, delay_std_s), (0.0, _FLAT), (0.0, _FLAT)]
    mean, std = np.array([*zip(prior.mean, prior.std, strict=True), *others]).T
    known = Gaussian(mean, np.diag(std**2))
    known.covariance[:_SLOPE, :_SLOPE] = prior.covariance
    precision = inverse(known.covariance)

    def cost(x: Floats) -> float:
        return float(
            np.sum(abs(_whitened(spectra, x)) ** 2) + (x - mean) @ precision @ (x - mean) / 2
        )

    x, length = mean, 1.0
    for _ in range(_ITERATIONS):
        misfit, slopes = _linearised(spectra, x)
        pull = precision @ (mean - x) - 2 * (slopes.conj() @ misfit).real
        step = inverse(2 * (slopes.conj() @ slopes.T).real + precision) @ pull
        if length * step @ pull < 0.02:
            break
        trial = x + length * step / max(1.0, np.max(abs(step[:_SLOPE]) / p.MAX_STEP[FITTED]))
        trial[:_SLOPE] = np.clip(trial[:_SLOPE], p.LOWER[FITTED], p.UPPER[FITTED])
        x, length = (trial, min(2 * length, 1.0)) if cost(trial) < cost(x) else (x, length / 3)
    return _Optimum(x, cost(x), known)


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
    log_tau_s, hfm_s, sensor_s, slope, delay_s, stored, direct = x
    manifold = 1 / (1 + np.exp(log_tau_s) * spectra.s)
    lagging = slope * manifold / (1 + sensor_s * spectra.s)
    leading = (1 + (hfm_s - delay_s) * spectra.s) * np.exp(delay_s * spectra.s) - 1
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
