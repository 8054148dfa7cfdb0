"""Debian's kernel, and the few of its modules that the guest needs."""

import lzma
import os
import re
import subprocess
import tarfile
import tempfile
from pathlib import Path

from tests.support.parts import missing, program

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mixid-test-vm"
MODULES = ("virtio_pci", "9pnet_virtio", "9p", "vcan", "can_raw", "kvaser_pci")
_MODULE_FOLDERS = re.compile(
    r"/kernel/(drivers/virtio|drivers/net/can|net/(9p|can)|fs/(9p|netfs|fscache))/"
)


def kernel_folder():
    """A folder with `vmlinuz` and the modules, fetched at the first call."""
    folder = CACHE / "kernel"
    if not folder.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            unpacked = Path(scratch) / "kernel"
            unpacked.mkdir()
            _unpack(os.environ.get("MIXID_VM_KERNEL_DEB") or _download(Path(scratch)), unpacked)
            unpacked.rename(folder)
    return folder


def modules_in_order(folder, names=MODULES):
    """Each module's file after those that it depends on. A built-in one has no file."""
    ordered = []
    for name in names:
        path = folder / f"{name.replace('-', '_')}.ko"
        if path.exists():
            depends = re.search(rb"\0depends=([^\0]*)", path.read_bytes())[1].decode()
            ordered += [*modules_in_order(folder, filter(None, depends.split(","))), path]
    return list(dict.fromkeys(ordered))


def _download(folder):
    listing = subprocess.run(
        [program("apt-cache"), "depends", "linux-image-amd64"], capture_output=True, text=True
    )
    package = re.search(r"linux-image-\d\S+", listing.stdout)
    if not package:
        missing(
            "apt does not know linux-image-amd64: run apt-get update, or set"
            " MIXID_VM_KERNEL_DEB to a linux-image package from Debian"
        )
    subprocess.run([program("apt-get"), "download", "-qq", package[0]], cwd=folder, check=True)
    return next(folder.glob("*.deb"))


def _unpack(package, folder):
    command = [program("dpkg-deb"), "--fsys-tarfile", package]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE) as dpkg,
        tarfile.open(fileobj=dpkg.stdout, mode="r|") as archive,
    ):
        for member in filter(tarfile.TarInfo.isfile, archive):
            name = Path(member.name).name
            if name.startswith("vmlinuz"):
                (folder / "vmlinuz").write_bytes(archive.extractfile(member).read())
            elif _MODULE_FOLDERS.search(member.name):
                content = archive.extractfile(member).read()
                content = lzma.decompress(content) if name.endswith(".xz") else content
                (folder / name.removesuffix(".xz").replace("-", "_")).write_bytes(content)
    assert (folder / "vmlinuz").exists(), f"{package} holds no kernel"
