"""Units as loggers and meters spell them."""

import numpy as np
import pytest

from mixid.ecu.conversion import conversion_of_column
from mixid.settings.mapping import Input
from mixid_drivers.errors import InputError

E85_RATIO = 9.8


@pytest.mark.parametrize(
    ("key", "units", "value", "expected"),
    [
        ("air_flow", "lb/h|lb/hr|Lbs/Hr", 100, 45.359237),
        ("air_flow", "lb/s", 0.1, 163.292933),
        ("air_flow", "kg·h⁻¹|kg / h", 80, 80),
        ("air_flow", "g/min", 1000, 60),
        ("speed", "min⁻¹|min^-1|revs/min", 2000, 2000),
        ("lambda_1", "AFR Gasoline|AFR (Gas)|Petrol AFR|A/F petrol", 14.7, 1),
        ("lambda_1", "AFR|AFR:1|A/F Ratio|AFR (E85)", 9.8, 1),
        ("lambda_1", "AFR Methanol", 6.4, 1),
        ("lambda_1", "AFR Ethanol", 9, 1),
        ("manifold_pressure", "kPa (Abs)|kPa abs.|kPaA|kPa, absolute", 52, 52),
        ("manifold_pressure", "bar(a)|bara", 0.52, 52),
        ("manifold_pressure", "inHg", 29.9213, 101.325),
        ("manifold_pressure", "mmHg", 760, 101.325),
        ("manifold_pressure", "MPa", 0.052, 52),
        ("coolant_temperature", "℃|ºC|Â°C|degrees C", 90, 90),
        ("coolant_temperature", "dK", 3631.5, 90),
        ("load", "‰", 500, 50),
    ],
)
def test_a_value_in_each_spelling(key, units, value, expected):
    for unit in units.split("|"):
        conversion = conversion_of_column(key, Input(signal="x"), unit)
        assert conversion.convert(np.array(value), E85_RATIO) == pytest.approx(expected, 1e-5), unit


@pytest.mark.parametrize("unit", ["kPa (Gauge)", "psig", "bar rel", "barg"])
def test_gauge_pressure_is_not_taken_for_absolute(unit):
    with pytest.raises(InputError, match=r"gauge unit.*ambient pressure as offset"):
        conversion_of_column("manifold_pressure", Input(signal="x"), unit)


@pytest.mark.parametrize("unit", ["EQ Ratio", "AFR Hydrogen"])
def test_a_mixture_of_unknown_scale_is_refused(unit):
    with pytest.raises(InputError, match="unknown unit"):
        conversion_of_column("lambda_1", Input(signal="x"), unit)
