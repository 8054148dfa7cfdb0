"""A machine with CAN and systemd on which the tests are root: this one, or a QEMU guest.

Both see this Python, the project and one writable folder under the same paths.
"""

import contextlib
import itertools
import os
import platform
import select
import socket
import subprocess
import sys
from pathlib import Path

from tests.support.parts import ROOT, missing, program
from tests.vm.initramfs import build_initramfs
from tests.vm.kernel import kernel_folder

PATIENCE_S = 600
KERNEL_ARGUMENTS = (
    "console=ttyS0 quiet panic=-1 noautogroup"
    " mitigations=off nokaslr norandmaps init_on_alloc=0 cryptomgr.notests"  # these save time
)


def python_folders():
    """The folders outside /usr that the guest needs to run mixid."""
    prefixes = {Path(sys.prefix), Path(sys.base_prefix), Path(sys.base_prefix).resolve()}
    sources = {ROOT / "service", ROOT / "drivers", ROOT / "dbc"}
    return sorted(path for path in prefixes | sources if not path.is_relative_to("/usr"))


@contextlib.contextmanager
def open_machine(folder):
    if _can_run_here():
        yield Host(folder)
    else:
        with contextlib.closing(Guest(folder)) as guest:
            yield guest


def _can_run_here():
    if os.environ.get("MIXID_VM") == "qemu" or os.geteuid() != 0:
        return False
    if not Path("/run/systemd/system").is_dir():
        return False
    trial = [program("unshare"), "--net", program("ip"), "link", "add", "type", "vcan"]
    return subprocess.run(trial, capture_output=True).returncode == 0


class Host:
    is_guest = False

    def __init__(self, folder):
        self.folder = folder
        self._numbers = itertools.count()

    def run(self, commands):
        """Run a shell script, which must succeed, and return what it printed."""
        script = self.folder / f"script{next(self._numbers)}"
        script.write_text(f"set -eu\nexport PATH=/usr/sbin:/usr/bin:/sbin:/bin\n{commands}\n")
        status, output = self._execute(script)
        assert status == 0, f"exit status {status} of:\n{commands}\n{output}"
        return output

    def _execute(self, script):
        done = subprocess.run(
            ["sh", script],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=PATIENCE_S,
        )
        return done.returncode, done.stdout


class Guest(Host):
    is_guest = True

    def __init__(self, folder):
        super().__init__(folder)
        if platform.machine() != "x86_64":
            missing("the guest runs this machine's programs, and is set up for x86-64 only")
        program("systemctl")
        self._console = folder / "console.log"
        self._booted = False
        ours, theirs = socket.socketpair()
        self._serial = ours.makefile("rwb", buffering=0)
        with ours, theirs:
            self._qemu = subprocess.Popen(
                self._command(theirs.fileno()), stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()]
            )

    def close(self):
        self._qemu.kill()
        self._qemu.wait()
        self._serial.close()

    def _command(self, serial):
        read_only = [Path("/usr"), *python_folders()]
        shares = [(f"share{n}", path, False) for n, path in enumerate(read_only)]
        shares.append(("work", self.folder, True))
        kernel = kernel_folder()
        command = [
            program("qemu-system-x86_64"),
            *("-accel", "tcg", "-cpu", "Nehalem", "-m", "1536"),
            # The guest's clock counts its instructions, 1 ns each. So it keeps its 10 ms
            # deadlines however slow the emulation and however busy the host.
            *("-icount", "shift=0", "-rtc", "clock=vm"),
            *("-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"),
            *("-kernel", kernel / "vmlinuz"),
            *("-initrd", build_initramfs(self.folder, kernel, shares)),
            *("-append", KERNEL_ARGUMENTS),
            *("-chardev", f"file,id=console,path={_escaped(self._console)}"),
            *("-chardev", f"socket,id=commands,fd={serial}"),
            *("-serial", "chardev:console", "-serial", "chardev:commands"),
            *("-object", "can-bus,id=wire", "-device", "kvaser_pci,canbus=wire"),
        ]
        for tag, path, writable in shares:
            access = "security_model=none,multidevs=remap" + ("" if writable else ",readonly=on")
            command += ["-fsdev", f"local,id={tag},path={_escaped(path)},{access}"]
            command += ["-device", f"virtio-9p-pci,fsdev={tag},mount_tag={tag}"]
        return command

    def _execute(self, script):
        if not self._booted:
            assert self._answer() == "ready"
            self._booted = True
        self._serial.write(os.fsencode(script) + b"\n")
        return int(self._answer()), Path(f"{script}.out").read_text(errors="replace")

    def _answer(self):
        answered = select.select([self._serial], [], [], PATIENCE_S)[0]
        line = self._serial.readline() if answered else b""
        if not line:
            self._qemu.kill()
            console = self._console.read_text(errors="replace") if self._console.exists() else ""
            raise AssertionError(f"the guest does not answer; its console:\n{console}")
        return line.decode().strip()


def _escaped(path):
    return str(path).replace(",", ",,")
