"""A test cell's computer: the shipped unit, installed as docs/operation.md says.

The unit, its user and its folders get a name of their own, and vcan0 and the broker live in a
network namespace of their own, so that a real installation on the machine is never touched.
"""

import contextlib
import json
import secrets
import shlex
import shutil
import sys
import time
from pathlib import Path

from mixid.settings import load_settings
from mixid.simulator.xcp.a2l import write_a2l
from tests.support.broker import wait_for
from tests.support.parts import ROOT
from tests.vm.machine import PATIENCE_S, python_folders

UNITS = ROOT / "service" / "systemd"
MIXID = Path(sys.prefix) / "bin" / "mixid"
PORTABLE_KERNELS = {"NUMBA_CPU_NAME": "generic"}
"""The environment in which the host compiles kernels that also run on the guest's CPU."""

# A slow engine on a slow bus, and a short run: an emulated second costs several real ones.
SETTINGS = """
bench = "vm"
[can]
channel = "vcan0"
[mqtt]
host = "127.0.0.1"
username = "mixid"
[engine]
cylinders = 4
banks = 1
[procedure]
sequence = "air-then-fuel"
min_excitation_s = 5
max_excitation_s = 20
# The emulated CPU would take many minutes over the full model, which other tests cover.
[estimator]
model = "basic"
[sim]
model = "basic"
speed_rpm = 2000
load_pct = 60
bus_period_s = 0.008
noise = 0.3
"""
# Slow events too: the guest carries about 1,200 frames a second.
XCP_SETTINGS = """
[mapping]
injector_dead_time_ms = 0
[xcp]
a2l = "ecu.a2l"
transport = "can"
watchdog = "none"
[xcp.inputs]
speed = { label = "nmot_w", event = "segment" }
injection_time = { label = "te_w", event = "segment" }
air_flow = { label = "mshfm_w", event = "5ms" }
lambda_1 = { label = "lamsoni_w", event = "5ms" }
coolant_temperature = { label = "tmot", event = "20ms" }
lambda_control_active = { label = "B_lr", event = "20ms" }
[xcp.command]
injection_trim = { label = "FRKAP", as = "factor" }
pedal_offset = { label = "PEDOFS", as = "offset" }
disable = { CLRS = 0, NOLRA = 1, SWTEV = 0, SWAGR = "off", KFBAKL = 0, KFVAKL = 0 }
"""


class Cell:
    def __init__(self, machine):
        self.run = machine.run
        self.folder = machine.folder
        self.is_guest = machine.is_guest
        self.name = f"mixid-test-{secrets.token_hex(3)}"
        self.config = self.folder / "mixid.toml"
        self._etc = f"/run/{self.name}"
        self._password = secrets.token_hex(8)
        self._login = f"-h 127.0.0.1 -u mixid -P {self._password}"
        self._heard = self.folder / "heard.txt"
        self._heard.touch()
        self._memories = self.folder / "memories.txt"
        self._memories.touch()

    def install(self, kernels):
        """`kernels` is a cache folder that saves the first start its compiling."""
        name, etc = self.name, self._etc
        self.config.write_text(SETTINGS)
        shutil.copytree(kernels, self.folder / "kernels")
        (self.folder / "unit").write_text(self._unit())
        self.run(f"""
            cd {shlex.quote(str(self.folder))}
            useradd --system --user-group --no-create-home --shell /usr/sbin/nologin {name}
            install -D -m 644 mixid.toml {etc}/mixid.toml
            (umask 077; echo MIXID_MQTT_PASSWORD={self._password} > {etc}/environment)
            install -D -m 644 unit /run/systemd/system/{name}.service
            mkdir -p /var/cache
            cp -r kernels /var/cache/{name}
            ip netns add {name}
            ip -n {name} link set lo up
            systemctl daemon-reload
        """)

    def remove(self):
        name = self.name
        self.run(f"""
            set +e
            systemctl stop '{name}*'
            systemctl reset-failed '{name}*'
            rm -rf /run/systemd/system/{name}.service* {self._etc} /var/lib/{name} /var/cache/{name}
            ip netns delete {name}
            userdel {name}
            systemctl daemon-reload
        """)

    def _unit(self):
        """The shipped text but for its names, and what it needs to find this Python."""
        unit = (UNITS / "mixid.service").read_text()
        unit = unit.replace("=mixid\n", f"={self.name}\n").replace("/etc/mixid", self._etc)
        unit = unit.replace("=/opt/mixid/bin/mixid", f"={_in_unit(MIXID)}")
        unit = unit.replace("=-/opt/mixid/bin/mixid", f"={_in_unit(f'-{MIXID}')}")
        additions = [
            "[Service]",
            f"NetworkNamespacePath=/run/netns/{self.name}",
            "ProtectHome=tmpfs",
            *(f"BindReadOnlyPaths={_in_unit(path)}" for path in python_folders()),
            *(f"Environment={key}={value}" for key, value in PORTABLE_KERNELS.items()),
        ]
        return "\n".join([unit, *additions, ""])

    def start(self, part, command, *properties):
        """Run a program beside the daemon."""
        properties = (f"NetworkNamespacePath=/run/netns/{self.name}", *properties)
        flags = " ".join(f"-p {shlex.quote(text)}" for text in properties)
        self.run(f"systemd-run --collect --unit {self.name}-{part} {flags} {command}")

    def stop(self, part):
        self.run(f"systemctl stop {self.name}-{part}")

    def start_broker(self):
        etc = self._etc
        self.run(f"""
            mosquitto_passwd -c -b {etc}/passwords mixid {self._password}
            printf 'user root\\nlistener 1883 127.0.0.1\\npassword_file {etc}/passwords\\n' \\
                > {etc}/mosquitto.conf
        """)
        self.start("broker", f"mosquitto -c {etc}/mosquitto.conf")
        output = f"StandardOutput=append:{self._heard}"
        self.start(
            "sub", f"mosquitto_sub {self._login} -v -t 'mixid/vm/#'", output, "Restart=always"
        )

    def start_xcp_engine(self):
        """Move the cell to XCP on CAN. The daemon must be stopped, and will not restart itself."""
        folder, drop_ins = (
            shlex.quote(str(self.folder)),
            f"/run/systemd/system/{self.name}.service.d",
        )
        self.config.write_text(SETTINGS + XCP_SETTINGS)
        write_a2l(load_settings(self.config))
        shutil.copy(Path(__file__).with_name("xcp_engine.py"), self.folder)
        self.run(f"""
            cd {folder}
            install -m 644 mixid.toml ecu.a2l {self._etc}
            mkdir {drop_ins}
            printf '[Service]\\nRestart=no\\n' > {drop_ins}/once.conf
            systemctl daemon-reload
        """)
        command = f"{shlex.quote(sys.executable)} {folder}/xcp_engine.py {self._etc}/mixid.toml"
        self.start("engine", command, f"StandardOutput=append:{self._memories}")

    def memories(self):
        """The XCP engine's memory in hex: at its start, and after each change."""
        return self._memories.read_text().split("\n")[:-1]

    def start_engine(self):
        command = f"{shlex.quote(str(MIXID))} sim --config {self._etc}/mixid.toml"
        self.start("engine", command)
        # The running engine gets the highest priority, since a late frame is a measurement error.
        self.run(f"""
            timeout 60 ip netns exec {self.name} candump -n 1 vcan0
            chrt --fifo --pid 1 $(systemctl show --value -p MainPID {self.name}-engine)
        """)

    def ip(self, arguments):
        self.run(f"ip -n {self.name} {arguments}")

    def show(self, key):
        return self.run(f"systemctl show --value -p {key} {self.name}").strip()

    def wait_until(self, key, pattern):
        """Wait until a property of the unit matches a regular expression."""
        test = f"systemctl show --value -p {key} {self.name} | grep -q {shlex.quote(pattern)}"
        self.run(f"timeout 60 sh -c {shlex.quote(f'until {test}; do sleep 1; done')}")

    def journal(self, units=""):
        return self.run(f"journalctl --no-pager -o short-monotonic -u '{self.name}{units}'")

    def heard(self, topic):
        """The messages so far."""
        lines = [line.partition(" ") for line in self._heard.read_text().split("\n")[:-1]]
        return [json.loads(text) for name, _, text in lines if name == f"mixid/vm/{topic}"]

    def wait_for_message(self, topics, matches, skip=0):
        def first():
            time.sleep(0.2)  # poll slowly, to leave the CPU to the guest
            messages = [message for topic in topics for message in self.heard(topic)[skip:]]
            return next(filter(matches, messages), None)

        return wait_for(first, f"a message on {topics}", PATIENCE_S)

    def next_status(self, matches):
        return self.wait_for_message(["status"], matches, skip=len(self.heard("status")))

    def outcome(self, run_id):
        return self.wait_for_message(["result", "failure"], lambda m: m["id"] == f"{run_id}-1")

    def identify(self):
        """Start a run, and return its id. The daemon refuses until the engine is steady."""
        for _ in range(10):
            self.next_status(lambda status: status["state"] == "idle")
            if (reply := self._ask("identify"))["accepted"]:
                return reply["run_id"]
        raise AssertionError(reply["reason"])

    def _ask(self, action):
        payload = json.dumps({"id": (command_id := secrets.token_hex(4)), "action": action})
        publish = f"mosquitto_pub {self._login} -q 1 -t mixid/vm/command -m '{payload}'"
        self.run(f"ip netns exec {self.name} {publish}")
        return self.wait_for_message(["reply"], lambda reply: reply["id"] == command_id)

    @contextlib.contextmanager
    def capture(self, label):
        """The path of a log that `candump -l` has written when the block ends."""
        log, spool = self.folder / f"{label}.log", f"{self._etc}/{label}"
        self.run(f"mkdir {spool}")
        self.start("candump", "candump -l vcan0", f"WorkingDirectory={spool}")
        self.run(f"timeout 60 sh -c 'until ls {spool}/candump-*; do sleep 0.1; done'")
        yield log
        self.stop("candump")
        self.run(f"cat {spool}/candump-*.log > {shlex.quote(str(log))}")


def _in_unit(path):
    return '"' + str(path).replace("%", "%%") + '"'
