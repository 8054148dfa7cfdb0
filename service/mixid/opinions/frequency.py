"""The frequency response of each path, straight from the data, beside the model's."""

import numpy as np

from mixid.estimation.checks.verdict import Excitation
from mixid.estimation.filter.cleaning import after_outlier
from mixid.estimation.fit.optimiser import Fit
from mixid.results.evidence import FrequencyResponse, PathResponse
from mixid.signals import Floats

HIGHEST_HZ = 20.0
TAPER_S = 2.0
BAND_RATIO = 1.35
MIN_BINS = 8
HIGH_COHERENCE = 0.85
MAX_GAP = 0.15
"""Between the two responses, as a share of the model's."""
MAX_GAP_SIGMAS = 3.5


def frequency_response(fit: Fit, modelled: Floats, excitation: Excitation) -> FrequencyResponse:
    """Per band, lambda is regressed on both inputs at once, so they may be excited together.

    The model only serves to cancel leakage: the regression is on what it leaves, and the sum of
    the two is the same for any model.
    """
    problem, dead_time_s = fit.problem, fit.model.dead_time_s
    spectra, frequency_hz = _spectra(fit, modelled)
    edges = _band_edges(np.searchsorted(frequency_hz, min(HIGHEST_HZ, 0.4 / problem.sample_time_s)))
    paths = np.flatnonzero([excitation.of_air, excitation.of_fuel])
    paths = paths[spectra[paths].any(axis=1)]  # one that moved only under the taper
    if len(edges) < 3 or not len(paths):
        return FrequencyResponse()

    def band_sums(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values[..., : edges[-1]], edges[:-1], axis=-1)

    inputs, outputs, residual = spectra[paths], spectra[2 + paths], spectra[4]
    bins = np.diff(edges)
    power = band_sums(inputs.conj()[:, None] * inputs).transpose(2, 0, 1)
    inverse = np.linalg.pinv(power, hermitian=True)
    cross = band_sums(inputs.conj() * residual).T
    missed = np.einsum("bij,bj->bi", inverse, cross)
    noise = np.maximum(band_sums(abs(residual) ** 2) - np.sum(cross.conj() * missed, 1).real, 0.0)
    own_power = band_sums(abs(inputs) ** 2)
    models = band_sums(inputs.conj() * outputs) / own_power
    centres_hz = band_sums(abs(inputs) ** 2 * frequency_hz) / own_power
    return FrequencyResponse(
        **{
            ("air", "fuel")[path]: _path(
                centres_hz[i],
                models[i] + missed[:, i],
                models[i],
                noise * inverse[:, i, i].real,
                bins - len(paths),
                dead_time_s,
            )
            for i, path in enumerate(paths)
        }
    )


def _spectra(fit: Fit, modelled: Floats) -> tuple[np.ndarray, Floats]:
    """Of air, fuel, the model's answer to each, and what the model leaves of lambda."""
    problem, model = fit.problem, fit.model
    residual = np.where(after_outlier(problem, model), 0.0, problem.reading - modelled)
    alone = [problem.simulate(path) for path in (model.air_path(), model.fuel_path())]
    columns = []
    for stretch in problem.stretches:
        mark_s, part = stretch.mark_s, stretch.readings
        # Taking out the dead time keeps the phase from turning within a band.
        time_s = problem.reading_s[part] - model.dead_time_s
        outputs = [
            np.interp(mark_s, time_s, y[part]) / problem.start_gain for y in (*alone, residual)
        ]
        # Differences whiten, and the taper hides the ends.
        steps = np.diff(np.array([stretch.air, -stretch.fuel, *outputs])[:, mark_s <= time_s[-1]])
        place_s = problem.step_s * np.arange(steps.shape[1])
        ramp = np.minimum(np.minimum(place_s, place_s[::-1]) / TAPER_S, 1.0)
        columns.append(steps * np.sin(np.pi / 2 * ramp) ** 2)
    signals = np.concatenate(columns, axis=1)
    size = 64 * (signals.shape[1] // 64 + 1)
    return np.fft.rfft(signals, size), np.asarray(np.fft.rfftfreq(size, problem.step_s), float)


def _band_edges(highest_bin: np.intp) -> np.ndarray:
    edges = [1]
    while (edge := max(edges[-1] + MIN_BINS, round(edges[-1] * BAND_RATIO))) <= highest_bin:
        edges.append(edge)
    return np.array(edges)


def _path(
    frequency_hz: Floats,
    measured: np.ndarray,
    modelled: np.ndarray,
    scatter: Floats,  # the squared error of `measured`, times the band's degrees of freedom
    freedom: np.ndarray,
    dead_time_s: float,
) -> PathResponse:
    coherence = abs(measured) ** 2 / (abs(measured) ** 2 + scatter + 1e-30)
    allowed = np.maximum(MAX_GAP * abs(modelled), MAX_GAP_SIGMAS * np.sqrt(scatter / freedom))
    parting = (coherence > HIGH_COHERENCE) & (abs(measured - modelled) > allowed)
    model_phase_deg = np.degrees(np.unwrap(np.angle(modelled))) - 360 * frequency_hz * dead_time_s
    return PathResponse(
        frequency_hz=frequency_hz.round(3).tolist(),
        gain=abs(measured).round(4).tolist(),
        phase_deg=(model_phase_deg + np.angle(measured * modelled.conj(), deg=True))
        .round(1)
        .tolist(),
        coherence=coherence.round(3).tolist(),
        model_gain=abs(modelled).round(4).tolist(),
        model_phase_deg=model_phase_deg.round(1).tolist(),
        parts_at_hz=frequency_hz[parting].round(3).tolist(),
    )
