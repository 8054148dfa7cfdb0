"""The private parts of python-can that the drivers use are still where they were.

An override of a private method fails silently when the library stops calling it, so each test
checks that the part is used, and not only that it exists.
"""

import importlib
import tomllib
from importlib import metadata

import can
import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from tests.support.parts import ROOT

USERS = {"python-can": "_Reader in logs/blf.py, and can/adapters"}


def moved(library, part):
    return (
        f"{library} {metadata.version(library)} has changed its private {part}; adapt"
        f" {USERS[library]} of the drivers, or keep the former bound in pyproject.toml"
    )


@pytest.mark.parametrize("library", USERS)
def test_the_library_is_held_to_the_minor_version_under_test(library):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    (allowed,) = (
        r.specifier for r in map(Requirement, project["dependencies"]) if r.name == library
    )
    installed = Version(metadata.version(library))
    assert installed in allowed, f"{library} {installed} is outside the bound in pyproject.toml"
    assert f"{installed.major}.{installed.minor + 1}" not in allowed, (
        f"{USERS[library]} uses private parts of {library}, so allow only one minor version"
    )


def test_python_can_steps_through_a_blf_as_the_driver_expects(tmp_path):
    with can.BLFWriter(path := tmp_path / "a.blf") as writer:
        for _ in range(3):
            writer.on_message_received(can.Message(data=b"\1"))
    containers, positions = [], []

    class Spy(can.BLFReader):
        def __setattr__(self, name, value):
            if name == "_pos" and containers:
                positions.append(value)
            super().__setattr__(name, value)

        def _parse_data(self, data):
            containers.append(data)
            return super()._parse_data(data)

    with Spy(path) as reader:
        assert len(list(reader)) == 3
    assert len(containers) == 1, moved("python-can", "BLFReader._parse_data")
    # Set once before each object, and once at the end.
    step = len(containers[0]) // 3
    assert positions == [0, step, 2 * step, 3 * step], moved("python-can", "BLFReader._pos")
    assert getattr(reader, "_tail", None) == b"", moved("python-can", "BLFReader._tail")


@pytest.mark.parametrize(
    ("interface", "method", "part"),
    [
        ("slcan", "send", "_write"),
        ("slcan", "_recv_internal", "_read"),
        ("socketcand", "__init__", "_expect_msg"),
        ("socketcand", "_recv_internal", "_SocketCanDaemonBus__socket"),
        ("gs_usb", "shutdown", "_index"),
    ],
)
def test_python_cans_drivers_use_the_parts_that_the_adapters_replace(interface, method, part):
    module, name = can.interfaces.BACKENDS[interface]
    code = getattr(getattr(importlib.import_module(module), name), method).__code__
    assert part in code.co_names, moved("python-can", f"{name}.{part}")
