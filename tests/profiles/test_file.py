"""The profile's file: written, read, edited and damaged."""

import re

import numpy as np
import pytest

from mixid.cli import main
from mixid.estimation.profile import learning, trends
from mixid.pipeline.profiles.file import MEANINGS, configured_profile, format_profile, read_profile
from mixid.settings import load_settings
from mixid_drivers.errors import InputError
from tests.support.profiles import SAMPLE, SENSOR, learnt, run_on, value_of
from tests.support.results import as_lines

TEXT = SAMPLE.read_text()
SENSOR_LINE = re.search(r"bank_1 = .*", TEXT)[0]
LOG = SAMPLE.with_name("v6_2000_50.log.gz")


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "a.profile").write_bytes(text.encode(encoding))
        return read_profile(tmp_path / "a.profile")

    return read


def test_format_1_opens_with_its_id_and_values():
    profile = read_profile(SAMPLE)
    assert (profile.id, profile.results) == ("bbd539357357", 22)
    known = learning.as_stated(profile, SENSOR)
    at_middle = trends.at_point(known, trends.MID_MAP)
    found = {row.name: row.value(x) for row, x in zip(trends.ROWS, at_middle.mean, strict=True)}
    for name, term in [("sensor_time_constant_s", "bank_1"), ("air_gain", "level")]:
        assert found[name] == pytest.approx(value_of(profile, name, term).value)
    assert found["sensor_time_constant_s"] == pytest.approx(0.044, abs=0.001)


@pytest.mark.parametrize("runs", [0, 1, 300])
def test_it_reads_back_the_same(read, runs):
    profile = learnt(runs)
    again = read(format_profile(profile))
    assert (again, again.id) == (profile, profile.id)
    assert set(MEANINGS) == {row.name for row in trends.ROWS}


def test_a_profile_of_no_runs_is_the_prior():
    found, prior = learning.coefficients_of(learnt(0), SENSOR), trends.unlearnt(SENSOR)
    np.testing.assert_allclose(found.mean, prior.mean, atol=1e-6)
    np.testing.assert_allclose(found.covariance, prior.covariance, rtol=2e-3, atol=1e-12)


def test_the_id_follows_the_numbers_and_not_their_spelling(read):
    same = TEXT.replace("\n", "\r\n").replace("# ", "# é ").replace("[1.0]", "[1]")
    assert read(same, "utf-16").id == read(TEXT).id
    edited = read(TEXT.replace(SENSOR_LINE, "bank_1 = { value = 0.06, std = 0.005 }"))
    assert edited.id != read(TEXT).id
    assert learning.as_stated(edited, SENSOR).std[0] == pytest.approx(0.005 / 0.06)


def test_a_deleted_value_gets_its_prior_back(read):
    whole, prior = learning.as_stated(read(TEXT), SENSOR), trends.unlearnt(SENSOR)
    rest = learning.as_stated(read(TEXT.replace(SENSOR_LINE, "")), SENSOR)
    assert (rest.mean[0], rest.std[0]) == (prior.mean[0], prior.std[0])
    assert not rest.covariance[0, 1:].any()
    np.testing.assert_allclose(rest.covariance[1:, 1:], whole.covariance[1:, 1:])


def with_first_rows(*rows):
    head, tail = TEXT.split("rows = [\n")
    return head + "rows = [\n" + "\n".join([*rows, *tail.split("\n")[len(rows) :]])


DAMAGED = {
    "upgrade mixid": TEXT.replace("format = 1", "format = 2\nnew = 1"),
    "no profile": "[engine]\nbanks = 1",
    "not valid TOML": as_lines(run_on(0)),
    "did you mean hfm_lag_s.level": TEXT.replace("[hfm_lag_s]", "[hfm_lag]"),
    "is 44, outside 0.001 to 1 s": TEXT.replace(SENSOR_LINE, "bank_1 = { value = 44, std = 0.1 }"),
    "std of 0,": TEXT.replace(SENSOR_LINE, "bank_1 = { value = 0.04, std = 0 }"),
    "std of 2,": TEXT.replace(SENSOR_LINE, "bank_1 = { value = 0.04, std = 2 }"),
    "bank_1.value: .*finite": TEXT.replace(SENSOR_LINE, "bank_1 = { value = nan, std = 0.1 }"),
    "bank_1.value: .*number": TEXT.replace(SENSOR_LINE, 'bank_1 = { value = "1", std = 0.1 }'),
    "bank_1.std: field required": TEXT.replace(SENSOR_LINE, "bank_1 = { value = 0.04 }"),
    "not positive definite": with_first_rows("[1],", "[0.9, 1],", "[0.9, -0.9, 1],"),
    "1 on its diagonal": with_first_rows("[2],"),
    "one row per name": with_first_rows(""),
}


@pytest.mark.parametrize("cause", DAMAGED)
def test_damage_is_named(read, cause):
    with pytest.raises(InputError, match=f"a.profile: .*{cause}"):
        read(DAMAGED[cause])


def test_a_file_cut_at_any_line_is_refused(read):
    lines = TEXT.splitlines(keepends=True)
    for count in range(len(lines)):
        with pytest.raises(InputError):
            read("".join(lines[:count]))


def test_its_path_starts_at_the_settings(tmp_path, capsys):
    (config := tmp_path / "s.toml").write_text('[estimator]\nprofile = "a.profile"')
    assert main(["replay", str(LOG), "--config", str(config)]) == 2
    assert capsys.readouterr().err.count("a.profile: cannot read the profile") == 1
    (tmp_path / "a.profile").write_text(TEXT)
    assert configured_profile(load_settings(config)) == read_profile(SAMPLE)
