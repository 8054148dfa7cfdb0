"""The guest's first file system: it mounts the host's folders and starts the host's systemd."""

import shlex
import shutil
import subprocess
from pathlib import Path

from tests.support.parts import program
from tests.vm.kernel import modules_in_order

INIT = """#!/busybox sh
set -e
{insmod}
/busybox mount -t tmpfs -o mode=755 root /new
/busybox cp -a /skeleton/. /new/
{mounts}
exec /busybox switch_root /new /usr/lib/systemd/systemd --unit=commands.service
"""

# Runs each script whose path arrives on the second serial port, and answers with its status.
# md5sum keeps the guest busy. An idle guest's clock follows the host's, and would show its stalls.
COMMANDS_SH = """
chrt --idle 0 md5sum /dev/zero &
exec <>/dev/ttyS1 >&0
stty raw -echo
echo ready
while read -r script; do
    sh "$script" </dev/null >"$script.out" 2>&1
    echo $?
done
"""

ETC = {
    "commands.sh": COMMANDS_SH,
    "systemd/system/commands.service": (
        "[Unit]\nFailureAction=poweroff-immediate\nWants=systemd-journald.service\n"
        "[Service]\nExecStart=/bin/sh /etc/commands.sh\n"
    ),
    "passwd": "root:x:0:0::/root:/bin/sh\n",
    "group": "root:x:0:\n",
    "login.defs": "USERGROUPS_ENAB yes\n",
    "hosts": "127.0.0.1 localhost\n",
    "machine-id": "0123456789abcdef0123456789abcdef\n",
}


def build_initramfs(folder, kernel, shares):
    """`shares` are the 9p mounts, as (tag, path, writable). Returns the archive's path."""
    root = folder / "initramfs"
    (root / "new").mkdir(parents=True)
    busybox = program("busybox")
    shutil.copy(busybox, root / "busybox")
    modules = modules_in_order(kernel)
    for module in modules:
        shutil.copy(module, root)
    _skeleton(root / "skeleton")
    (root / "init").write_text(
        INIT.format(
            insmod="\n".join(f"/busybox insmod /{module.name}" for module in modules),
            mounts="\n".join(_mount(*share) for share in shares),
        )
    )
    (root / "init").chmod(0o755)
    archive = folder / "initramfs.cpio"
    with archive.open("wb") as file:
        names = "".join(f"{path.relative_to(root)}\n" for path in root.rglob("*"))
        command = [busybox, "cpio", "-o", "-H", "newc", "-R", "0:0"]
        subprocess.run(command, input=names.encode(), stdout=file, cwd=root, check=True)
    return archive


def _mount(tag, path, writable):
    target = shlex.quote(f"/new{path}")
    options = "trans=virtio,version=9p2000.L,msize=512000" + ("" if writable else ",ro,cache=loose")
    return f"/busybox mkdir -p {target}\n/busybox mount -t 9p -o {options} {tag} {target}"


def _skeleton(root):
    for name in ("dev", "proc", "sys", "run", "root", "home", "tmp", "var/tmp", "var/log"):
        (root / name).mkdir(parents=True)
    for name in ("bin", "sbin", "lib", "lib64"):
        (root / name).symlink_to(f"usr/{name}")
    (root / "var/run").symlink_to("/run")
    etc = root / "etc"
    for name, text in ETC.items():
        (etc / name).parent.mkdir(parents=True, exist_ok=True)
        (etc / name).write_text(text)
    shutil.copy("/etc/ld.so.cache", etc)
    shutil.copy("/etc/os-release", etc)

    # Whatever else the host's systemd starts at boot would only cost time.
    systemd = Path("/usr/lib/systemd")
    for unit in {path.name for path in systemd.glob("system/*.target.wants/*")}:
        if not unit.startswith("systemd-journald"):
            (etc / "systemd/system" / unit).symlink_to("/dev/null")
    (etc / "systemd/system-generators").mkdir()
    for generator in systemd.glob("system-generators/*"):
        (etc / "systemd/system-generators" / generator.name).symlink_to("/dev/null")
