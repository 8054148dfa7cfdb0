"""mixid's own table gives back exactly the signals that went into it."""

import numpy as np
import pytest

from mixid.ecu.recording import Recording
from mixid.ecu.signal_table import TableLines, table_format
from mixid.sampling.series import join
from mixid.signals import Series, Signal, SignalBatch
from tests.support.loop import settings_of

LEVELS = {
    Signal.SPEED_RPM: (2000, 0.01),
    Signal.LOAD_PCT: (50, 0.01),
    Signal.AIR_FLOW_KG_H: (110, 0.002),
    Signal.LAMBDA_1: (1, 0.005),
    Signal.LAMBDA_2: (1, 0.005),
    Signal.INJECTION_MS: (4, 0.01),
    Signal.MANIFOLD_PRESSURE_KPA: (60, 0.001),
    Signal.COOLANT_C: (90, 1.0),
}


def signals():
    rng, series = np.random.default_rng(0), {}
    for signal, (level, period_s) in LEVELS.items():
        time_s = np.round(86_400.000001 + period_s / 3 + np.arange(0, 3, period_s), 6)
        series[signal] = Series(time_s, level * rng.normal(1, 0.01, len(time_s)))
    series[Signal.LAMBDA_2].value[:40] = np.nan
    time_s = series[Signal.SPEED_RPM].time_s
    series[Signal.PURGE_ACTIVE] = Series(time_s, np.arange(len(time_s)) % 2.0)
    series[Signal.SEGMENT_COUNTER] = Series(time_s, np.arange(len(time_s)) % 256.0)
    series[Signal.LAMBDA_1].time_s[101] = series[Signal.LAMBDA_1].time_s[100]
    return series


@pytest.mark.parametrize(
    "mapping", [{}, {"injection_time": "ti_w", "injector_dead_time_ms": 0.8, "time": "t"}]
)
@pytest.mark.parametrize("epk", [None, 'ME7.1\\5; "ä", [12%] (x)/\t3'])
def test_it_replays_exactly_whatever_the_mapping(tmp_path, mapping, epk):
    written, path = signals(), tmp_path / "run.csv"
    columns = [*written, Signal.EGR_ACTIVE]
    lines = TableLines(columns, [SignalBatch(written, 86_403, ecu_software=epk)])
    path.write_bytes(table_format(columns, epk).header + bytes(lines))
    batches = list(recording := Recording(path, settings_of(mapping=mapping)))
    assert {batch.ecu_software for batch in batches} == {epk}
    read = join([batch.series for batch in batches])
    assert read.keys() == written.keys()
    for signal, series in written.items():
        np.testing.assert_array_equal(read[signal], series, signal)
    assert not recording.notes
