"""Drives a slave with pyxcp, and prints what it saw as JSON.

It is a program of its own, since importing pyxcp changes the whole process.
Arguments: protocol, port, and the addresses of the labels as JSON.
"""

import json
import sys
import threading

from pyxcp.config import create_application_from_config, set_application
from pyxcp.daq_stim import DaqList, DaqOnlinePolicy
from pyxcp.master import Master

PATIENCE_S = 60
SAMPLES = 20


class Collector(DaqOnlinePolicy):
    def __init__(self, lists):
        super().__init__(lists)
        self.lists = lists
        self.rows = [[] for _ in lists]
        self.enough = threading.Event()

    def initialize(self):
        pass

    def finalize(self):
        pass

    def on_daq_list(self, number, _arrival_ns, stamp_ns, values):
        names = [name for name, _ in self.lists[number].headers]
        self.rows[number].append(dict(zip(names, values, strict=True), stamp_ns=stamp_ns))
        if min(map(len, self.rows)) >= SAMPLES:
            self.enough.set()


def main(protocol, port, places):
    def daq_list(name, event, **types):
        entries = [(label, *places[label], kind) for label, kind in types.items()]
        return DaqList(name, event, False, True, entries, 0, 1)

    application = create_application_from_config(log_level=50)
    ethernet = application.transport.eth
    ethernet.host, ethernet.port, ethernet.protocol = "127.0.0.1", port, protocol
    application.transport.layer, application.transport.timeout = "ETH", PATIENCE_S
    application.general.seed_n_key_function = lambda _, seed: bytes(b ^ 0x5A for b in seed)
    set_application(application)
    segment = daq_list("segment", 0, nmot_w="U16", tvub_w="U16", segctr="U8")
    collector = Collector([segment, daq_list("5ms", 2, lamsoni_w="U16", tmot="U8")])
    with Master("eth", config=application, policy=collector) as master:
        master.connect()
        master.cond_unlock()
        seen = {"epk": master.identifier(5)}
        seen["NMAX"] = master.shortUpload(2, *places["NMAX"]).hex()
        master.setMta(*places["CWKLIMA"])
        master.download(b"\x11")
        events = master.getDaqInfo()["channels"]
        seen["events"] = [event["name"] for event in events]
        collector.setup()
        collector.start()
        collector.enough.wait(PATIENCE_S)
        collector.stop()
        master.disconnect()
    print(json.dumps(seen | {"rows": [rows[:SAMPLES] for rows in collector.rows]}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), json.loads(sys.argv[3]))
