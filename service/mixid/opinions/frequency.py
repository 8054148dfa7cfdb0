"""The frequency response of each path, straight from the data, beside the model's."""

import numpy as np

from mixid.estimation import filter as ekf
from mixid.estimation.ascent import Fit
from mixid.estimation.disturbances import after_outlier
from mixid.results.evidence import FrequencyResponse, PathResponse
from mixid.signals import Floats

HIGHEST_HZ = 20.0
BAND_RATIO = 1.35
MIN_BINS = 8
HIGH_COHERENCE = 0.85
MAX_GAP = 0.15
"""Between the two responses, as a share of the model's."""
MAX_GAP_SIGMAS = 3.5


def frequency_response(fit: Fit, modelled: Floats, excited: tuple[bool, bool]) -> FrequencyResponse:
    """Per band, lambda is regressed on both inputs at once, so they may be excited together.

    The model's free run goes through the same arithmetic, so the two curves share any leakage.
    """
    problem, dead_time_s = fit.problem, fit.model.theta[ekf.DEAD_TIME]
    measured = np.where(after_outlier(problem, fit.model), modelled, problem.reading)
    # Taking out the dead time keeps the phase from turning within a band. Differences whiten.
    columns = []
    for mark_s, air, fuel, part in problem.stretches:
        time_s, seen = (
            problem.reading_s[part] - dead_time_s,
            mark_s <= problem.reading_s[part][-1] - dead_time_s,
        )
        outputs = [
            np.interp(mark_s, time_s, y[part]) / problem.start_gain for y in (measured, modelled)
        ]
        columns.append(np.diff(np.array([air[0], -fuel, *outputs])[:, seen]))
    signals = np.concatenate(columns, axis=1)
    spectra = np.fft.rfft(signals, size := -(-signals.shape[1] // 64) * 64)
    frequency_hz = np.fft.rfftfreq(size, problem.step_s)
    edges = _band_edges(np.searchsorted(frequency_hz, min(HIGHEST_HZ, 0.4 / problem.sample_time_s)))
    if len(edges) < 3 or not any(excited):
        return FrequencyResponse()

    bins = np.diff(edges)
    rows = spectra[[*np.flatnonzero(excited), 2, 3], : edges[-1]]
    rows[-2] -= rows[-1]
    cross = np.add.reduceat(rows.conj()[:, None] * rows, edges[:-1], axis=2).transpose(2, 0, 1)
    inverse = np.linalg.pinv(cross[:, :-2, :-2], hermitian=True)
    responses = inverse @ cross[:, :-2, -2:]
    # Noise is what remains of lambda less the model: a response's slope within a band is none.
    unexplained = (cross[:, -2, -2] - np.sum(cross[:, -2, :-2] * responses[..., 0], axis=1)).real
    responses[..., 0] += responses[..., 1]
    centre_hz = np.add.reduceat(frequency_hz[: edges[-1]], edges[:-1]) / bins
    paths = {}
    for i, name in enumerate(np.array(["air", "fuel"])[list(excited)]):
        # The squared error of a response, times the band's degrees of freedom.
        scatter = np.maximum(unexplained, 0.0) * inverse[:, i, i].real
        paths[str(name)] = _path(
            centre_hz, responses[:, i], scatter, bins - sum(excited), dead_time_s
        )
    return FrequencyResponse(**paths)


def _band_edges(highest_bin: np.intp) -> np.ndarray:
    edges = [1]
    while (edge := max(edges[-1] + MIN_BINS, round(edges[-1] * BAND_RATIO))) <= highest_bin:
        edges.append(edge)
    return np.array(edges)


def _path(
    frequency_hz: Floats,
    responses: np.ndarray,
    scatter: Floats,
    freedom: np.ndarray,
    dead_time_s: float,
) -> PathResponse:
    measured, modelled = responses.T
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
