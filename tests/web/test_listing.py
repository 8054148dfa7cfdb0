"""The list that the page keeps is never older than the store."""

import os
import time

from mixid.remote.archive import StoredArchive
from mixid.results.folders import state_folder
from mixid.settings import load_settings
from mixid.web.listing import Listing
from tests.support.cell import write_settings
from tests.support.results import converged
from tests.web.served import store


def test_it_is_read_again_only_after_a_change_by_anybody(tmp_path):
    config = write_settings(tmp_path, 1)
    folder = state_folder(load_settings(config))
    listing, first = Listing(StoredArchive(folder)), converged(2000, 50)

    def verdicts_a_minute_later():
        for path in folder.iterdir():
            if path.stat().st_mtime > time.time() - 30:
                os.utime(path, ns=(0, path.stat().st_mtime_ns - 60 * 10**9))
        assert listing.entries() is listing.entries()
        return [entry.verdict for entry in listing.entries()]

    store(config, [first])
    assert listing.entries() is not listing.entries()
    assert verdicts_a_minute_later() == ["converged"]
    store(config, [converged(3000, 50)])
    assert verdicts_a_minute_later() == ["converged", "converged"]
    StoredArchive(folder).exclude(first.run_id, "a leak")
    assert verdicts_a_minute_later() == ["excluded", "converged"]
