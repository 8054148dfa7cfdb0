"""A plugin for `make test`, whose workers take the test files in turn: their order and priority.

Real-time files come first, while other jobs can use the time that they spend waiting. Quick files
come last, so that the workers end together.
"""

import functools
import os

import pytest

WALL_CLOCK_HELPERS = {"tests.support.broker", "tests.support.cell", "tests.support.xcp_cell"}
SLOW_FOLDERS = {"estimation", "procedure", "proof", "xcp_link"}
NICENESS = 5
"""As of the virtual machine in `.ci/run`, so that the two share the cores evenly."""
REAL_TIME_FILES = pytest.StashKey[set]()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    real_time = {item.path for item in items if _waits(item)}
    config.stash[REAL_TIME_FILES] = real_time
    items.sort(key=lambda it: (it.path not in real_time, it.path.parent.name not in SLOW_FOLDERS))


def pytest_runtest_setup(item):
    if item.path not in item.config.stash[REAL_TIME_FILES]:
        _give_way()


def _waits(item):
    is_demo = "demo" in item.path.name
    return is_demo or "broker" in item.fixturenames or _imports_a_helper(item.module)


@functools.cache
def _imports_a_helper(module):
    origins = (getattr(each, "__module__", None) for each in vars(module).values())
    return not WALL_CLOCK_HELPERS.isdisjoint(origins)


@functools.cache
def _give_way():
    """For good, as only root may raise a priority again."""
    if hasattr(os, "nice"):
        os.nice(NICENESS)
