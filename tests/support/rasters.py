"""Simulated runs as a measuring tool saves them: in rasters, or resampled onto one grid."""

import asammdf
import numpy as np

from mixid.pipeline.replay import replay
from mixid.settings import Settings
from mixid.signals import Series, Signal
from tests.support.runs import end_of

LABELS = {
    Signal.SPEED_RPM: ("nmot_w\\ETKC:1", "1/min"),
    Signal.INJECTION_MS: ("te_w\\ETKC:1", "ms"),
    Signal.AIR_FLOW_KG_H: ("mshfm_w\\ETKC:1", "kg/h"),
    Signal.LAMBDA_1: ("Lambda\\ES630 / LA4:1", "-"),
    Signal.LAMBDA_2: ("Lambda\\ES630 / LA4:2", "-"),
}
DECIMALS = {Signal.SPEED_RPM: 2, Signal.INJECTION_MS: 3, Signal.AIR_FLOW_KG_H: 2}


def in_rasters(signals, *also):
    """What INCA has: speed, injection time and `also` share the segment's raster. No status."""
    mark_s = signals[Signal.SEGMENT_COUNTER].time_s[:-1]
    per_segment = (Signal.SPEED_RPM, Signal.INJECTION_MS, *also)
    return {name: signals[name] for name in LABELS if name in signals} | {
        name: Series(mark_s, signals[name].value[: len(mark_s)]) for name in per_segment
    }


def held(series, time_s):
    last = np.maximum(np.searchsorted(series.time_s, time_s, side="right") - 1, 0)
    return Series(time_s, series.value[last])


def interpolated(series, time_s, decimals=4):
    return Series(time_s, np.interp(time_s, *series).round(decimals))


def grid(signals, period_s, first_s=0.0213):
    return np.arange(first_s, end_of(signals) - 0.02, period_s).round(6)


def exported(signals, time_s, hold=False):
    """All signals on one grid. As in asammdf, whole numbers are always held."""
    return {
        name: held(series, time_s)
        if hold or name not in LABELS
        else interpolated(series, time_s, DECIMALS.get(name, 4))
        for name, series in signals.items()
    }


def channel(name, series, label=None):
    usual_label, unit = LABELS[name]
    return asammdf.Signal(series.value, series.time_s, name=label or usual_label, unit=unit)


def groups_of(signals):
    """The channels by the name of their raster."""
    per_segment = (Signal.SPEED_RPM, Signal.INJECTION_MS)
    return {"segment synchronous": [channel(name, signals[name]) for name in per_segment]} | {
        f"{name} raster": [channel(name, signals[name])]
        for name in LABELS
        if name in signals and name not in per_segment
    }


def write_mdf(path, groups, version="4.10"):
    with asammdf.MDF(version=version) as mdf:
        for name, channels in groups.items():
            mdf.append(channels, **{"acq_name" if version > "4" else "comment": name})
        return mdf.save(path, overwrite=True)


def mapped(settings, **inputs):
    """The settings with a mapping of the labels, and with some inputs replaced."""
    labels = {name.value: label.partition("\\ETKC")[0] for name, (label, _) in LABELS.items()}
    mapping = labels | {"injector_dead_time_ms": 0} | inputs
    return Settings.model_validate(settings.model_dump(exclude_unset=True) | {"mapping": mapping})


def replayed_as_mdf(folder, run, version):
    path = write_mdf(folder / "run", groups_of(in_rasters(run.signals)), version)
    return replay(path, mapped(run.settings))
