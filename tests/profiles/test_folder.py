"""The daemon's folder of profiles."""

import asyncio

import pytest

from mixid.daemon.health import Health
from mixid.daemon.profile_folder import ProfileFolder
from mixid.daemon.profiles import Chosen, Outlived, Unfit
from mixid.daemon.runtime import race, until
from mixid.daemon.service import Daemon
from mixid.pipeline.profiles.file import read_profile
from mixid.results.folders import find_profile
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from tests.support.profiles import SAMPLE, learnt


@pytest.fixture
def settings(tmp_path):
    (tmp_path / "cell1").mkdir()
    return Settings(storage={"folder": tmp_path}, estimator={"profile": SAMPLE})


def served(settings, *events, meanwhile=None):
    """The folder and the problems, once all is written."""
    health = Health()
    folder = ProfileFolder(settings, health)

    async def watch():
        for event in events:
            folder.note(event)
        if meanwhile:
            await meanwhile(health)
        await asyncio.sleep(0)
        await until(lambda: not folder.is_writing, 20)

    asyncio.run(race(folder.keep_writing(), watch()))
    return folder, health.all()


def test_each_profile_is_found_by_its_id(settings):
    folder, problems = served(settings, Chosen(learnt()))
    assert (folder.latest_id, problems) == (learnt().id, ())
    for profile in (read_profile(SAMPLE), learnt()):
        assert read_profile(find_profile(profile.id, settings)) == profile
    with pytest.raises(InputError, match="kept no profile 0123456789ab"):
        find_profile("0123456789ab", settings)


def test_a_profile_that_was_given_up_stays_so_until_its_mark_is_deleted(settings, tmp_path):
    assert served(settings, Unfit("It no longer fits."), Outlived())[1] == ("It no longer fits.",)
    folder, (problem,) = served(settings)
    assert (folder.latest_id, folder.new_keeper([]).choose("run")) == (None, None)
    (mark,) = tmp_path.glob("*/*/*.unfit")
    assert f"It no longer fits. To use it again, delete {mark}" in problem
    mark.unlink()
    assert served(settings)[0].new_keeper([]).choose("run") == read_profile(SAMPLE)


def test_a_campaigns_own_misfit_is_a_problem_until_the_next_command(tmp_path):
    settings = Settings(storage={"folder": tmp_path})
    assert served(settings, Unfit("It no longer fits."))[1] == ("It no longer fits.",)
    assert served(settings, Unfit("It no longer fits."), Outlived())[1] == ()


def test_a_write_that_fails_is_reported_and_repeated(settings, tmp_path, monkeypatch):
    monkeypatch.setattr("mixid.daemon.profile_folder.RETRY_S", 0.01)
    (obstacle := tmp_path / "cell1" / "profiles").touch()

    async def mend(health):
        await until(health.all, 20)
        assert "profiles are not kept" in health.all()[0]
        obstacle.unlink()

    assert served(settings, meanwhile=mend)[1] == ()
    assert len(list(obstacle.iterdir())) == 1


def test_no_daemon_starts_with_a_damaged_profile(tmp_path):
    (path := tmp_path / "a.profile").write_text(SAMPLE.read_text()[:1000])
    with pytest.raises(InputError, match=r"a\.profile"):
        Daemon(Settings(storage={"folder": tmp_path}, estimator={"profile": path}))
