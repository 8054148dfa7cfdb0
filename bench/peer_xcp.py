"""pyxcp receives and decodes DAQ lists, and prints its share of a core and the samples a second.

It is a program of its own, since importing pyxcp changes the whole process.
Arguments: the slave's port, the seconds to measure, and each event's entries as JSON.
"""

import json
import sys
import time

from pyxcp.config import create_application_from_config, set_application
from pyxcp.daq_stim import DaqList, DaqOnlinePolicy
from pyxcp.master import Master


class Counting(DaqOnlinePolicy):
    samples = 0

    def initialize(self) -> None:
        pass

    def finalize(self) -> None:
        pass

    def on_daq_list(self, *_: object) -> None:
        self.samples += 1


def main(port: int, duration_s: float, entries: dict[str, list[list[object]]]) -> None:
    application = create_application_from_config(log_level=50)
    ethernet = application.transport.eth
    ethernet.host, ethernet.port, ethernet.protocol = "127.0.0.1", port, "UDP"
    application.transport.layer = "ETH"
    set_application(application)
    lists = [
        DaqList(event, int(event), False, True, list(map(tuple, own)), 0, 1)
        for event, own in entries.items()
    ]
    counting = Counting(lists)
    with Master("eth", config=application, policy=counting) as master:
        master.connect()
        counting.setup()
        counting.start()
        time.sleep(1)
        cpu_s, samples = time.process_time(), counting.samples
        time.sleep(duration_s)
        cpu_s, samples = time.process_time() - cpu_s, counting.samples - samples
        counting.stop()
        master.disconnect()
    print(json.dumps([cpu_s / duration_s, samples / duration_s]))


if __name__ == "__main__":
    main(int(sys.argv[1]), float(sys.argv[2]), json.loads(sys.argv[3]))
