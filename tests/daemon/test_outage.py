"""A client that comes back to the broker later than the daemon does."""

import asyncio

from mixid.remote.client import Client
from mixid.remote.messages import topic_of
from mixid.results.folders import state_folder
from mixid.settings import load_settings
from mixid_drivers import mqtt
from mixid_drivers.store import Outcome, Store
from tests.support.cell import write_settings
from tests.support.results import converged


def test_it_takes_what_it_has_missed_from_the_store(tmp_path, broker):
    settings = load_settings(write_settings(tmp_path, broker.port))
    other, missed = (converged(2000, 50, id=f"{run}-1", run_id=run) for run in ("other", "ours"))
    store = Store(state_folder(settings))
    for each in (other, missed):
        store.close_run(each.run_id, [Outcome(each.id, topic_of(each), each.model_dump_json())])
    store.close()

    async def follow():
        async with Client(settings) as client, asyncio.timeout(10):
            broker.kill()
            broker.start()
            return await client.outcomes("ours", print)

    assert mqtt.run(follow()) == [missed]
