"""Manifold pressure and air flow, one sample per segment and free of the pumping ripple."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixid.sampling.firing_order import EngineLayout
from mixid.sampling.marks import Marks, derived_marks, reported_marks
from mixid.sampling.samples import SegmentMeans
from mixid.sampling.series import EMPTY, Signals, interval_means, values_at
from mixid.signals import AIR_SIGNALS, Floats, Signal

_QUARTERS = (np.arange(4) + 0.5) / 4


class ManifoldSamples(NamedTuple):
    """At the middle of each segment. NaN in a gap."""

    time_s: Floats
    pressure_kpa: Floats
    flow_kg_h: Floats
    """The mean since the entry before, as the pressure's own averaging sees it."""


def sample_manifold(signals: Signals, layout: EngineLayout) -> ManifoldSamples:
    """Four pressures per segment, averaged without the largest and the smallest."""
    marks = _segment_marks(signals, layout)
    start_s, end_s = marks.time_s[:-1], marks.time_s[1:]
    pressure, flow = Signal.MANIFOLD_PRESSURE_KPA, Signal.AIR_FLOW_KG_H
    quarters_s = start_s[:, None] + np.outer(end_s - start_s, _QUARTERS)
    quarters = values_at(signals[pressure], quarters_s.ravel(), layout.max_gap_s(pressure))
    pressure_kpa = np.sort(quarters.reshape(-1, 4))[:, 1:3].mean(axis=1)
    pressure_kpa[np.isnan(quarters).reshape(-1, 4).any(axis=1)] = np.nan
    flow_kg_h = interval_means(signals[flow], start_s, end_s, layout.max_gap_s(flow))
    flow_kg_h[np.diff(marks.stretch) != 0] = np.nan
    between_kg_h = (flow_kg_h + np.append(np.nan, flow_kg_h[:-1])) / 2
    return ManifoldSamples((start_s + end_s) / 2, pressure_kpa, between_kg_h)


def segment_means(signals: Signals, layout: EngineLayout) -> SegmentMeans | None:
    """None unless both are there. A mean over a whole segment has no pumping ripple."""
    if not AIR_SIGNALS.keys() <= signals.keys():
        return None
    marks = _segment_marks(signals, layout)
    start_s, end_s = marks.time_s[:-1], marks.time_s[1:]
    flow_kg_h, speed_rpm, pressure_kpa = (
        interval_means(signals.get(signal, EMPTY), start_s, end_s, layout.max_gap_s(signal))
        for signal in (Signal.AIR_FLOW_KG_H, Signal.SPEED_RPM, Signal.MANIFOLD_PRESSURE_KPA)
    )
    whole = (np.diff(marks.stretch) == 0) & (speed_rpm > 0)
    return SegmentMeans(start_s, flow_kg_h, np.where(whole, speed_rpm, np.nan), pressure_kpa)


def _segment_marks(signals: Signals, layout: EngineLayout) -> Marks:
    if layout.has_marks:
        return reported_marks(signals, layout)
    return derived_marks(signals, replace(layout, steps=layout.banks), None)
