"""Commands that run with a network, or a small disk, of their own."""

import shlex
import subprocess

from tests.support.parts import missing, program


def _unshared(flag, setup):
    prefix = [program("unshare"), "--map-root-user", flag, "sh", "-c", f'{setup} && exec "$@"', "-"]
    trial = subprocess.run([*prefix, "true"], capture_output=True, text=True)
    if trial.returncode:
        missing(f"no namespace can be made here: {trial.stderr.strip()}")
    return prefix


def with_own_network():
    """A command prefix. Multicast stays on the namespace's loopback interface."""
    ip = program("ip")
    return _unshared("--net", f"{ip} link set lo up && {ip} route add 239.0.0.0/8 dev lo")


def with_mounts(*commands):
    """A command prefix. The shell commands make mounts that only the command sees."""
    return _unshared("--mount", " && ".join(commands))


def with_small_disk(folder, megabytes):
    """A command prefix. From outside, the disk is at /proc/<pid>/root/<folder>."""
    mount = f"mount -t tmpfs -o size={megabytes}m tmpfs {shlex.quote(str(folder))}"
    return _unshared("--mount", mount)


def with_read_only(folder):
    """A command prefix."""
    name = shlex.quote(str(folder))
    return _unshared("--mount", f"mount --bind {name} {name} && mount -o remount,ro,bind {name}")
