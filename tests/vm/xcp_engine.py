"""`mixid sim` for XCP, which also prints the ECU's memory at the start and after each change."""

import sys
import threading

from mixid.settings import load_settings
from mixid.simulator.xcp.bench import XcpBench
from mixid.simulator.xcp.live import run_xcp_live


class ShownBench(XcpBench):
    _shown = None

    def receive(self, packet):
        answers = super().receive(packet)
        self.show()
        return answers

    def show(self):
        if self.calibration() != self._shown:
            self._shown = self.calibration()
            print(self._shown.hex(), flush=True)


if __name__ == "__main__":
    bench = ShownBench(settings := load_settings(sys.argv[1]))
    run_xcp_live(settings, threading.Event(), bench, bench.show)
