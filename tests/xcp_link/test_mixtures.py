"""A run under random mixtures of faults: the ECU is restored, or nothing says that it is."""

import asyncio
import contextlib
import errno
import functools
import os
import random
from collections import Counter
from pathlib import Path

import pytest

from mixid.ecu.link import LinkError
from mixid.ecu.xcp.endpoint import Endpoint
from mixid.ecu.xcp.journal import Journal
from mixid.ecu.xcp.override import Hold
from mixid.ecu.xcp.release import restore_from
from mixid.signals import RELEASE, Approved, Command
from mixid.simulator.xcp.bench import XcpBench
from mixid.simulator.xcp.mapping import INPUTS, WATCHDOG
from mixid_drivers.a2l.reader import read_a2l
from mixid_drivers.errors import InputError
from tests.support.xcp_loop import OverXcp, xcp_settings

MIXTURES = 250
"""For each of four kinds of ECU."""
TICK_S = 0.04
NEEDED = ("speed", "air_flow", "injection_time", "lambda_1", "lambda_2", "coolant_temperature")
PACKET_FAULTS = {
    "lost_share": 0.1,
    "late_share": 0.05,
    "repeated_share": 0.2,
    "busy_share": 0.1,
    "straggling_share": 0.1,
}
"""The greatest share of each."""
SLOW_EVENT = 3


class EcuAtRest(XcpBench):
    """The slave and its memory. Its engine is not run, which would take most of the time."""

    _now_s = _sampled_s = 0.0

    def advance(self, until_s):
        self._now_s = until_s
        if until_s - self._sampled_s < 0.4:
            return [], []
        self._sampled_s = until_s
        return [(until_s, packet) for packet in self.slave.daq.sample(SLOW_EVENT)], []

    def _clock_s(self):
        return self._now_s

    def _submit(self):
        pass


class Trial(OverXcp):
    new_ecu = EcuAtRest
    disk_error = None

    def cycle(self, command):
        """One control cycle, which checks what the status would say."""
        if self._reopen_s is not None and self.now_s >= self._reopen_s:
            self._reopen()
        with contextlib.suppress(LinkError):
            self.link.apply(Approved(command))
        self.stall(TICK_S)
        try:
            self.link.poll()
            self.is_free = self.link._connection.session.overrider.hold is Hold.RELEASED
        except LinkError:
            self.is_free = not self.link.is_unreleased
        self.link.take_traffic()
        assert self.is_as_before or not self.is_free

    @property
    def is_as_before(self):
        return self.ecu.calibration() == self.original

    def wait_for_release(self, longest_s):
        end_s = self.now_s + longest_s
        self.cycle(RELEASE)
        while not self.is_free and self.now_s < end_s:
            self.cycle(RELEASE)

    def release(self):
        """What `mixid release` does with a journal. An error is its exit status 2."""
        try:
            restore_from(Journal(self.journal.folder))
        except InputError:
            return False
        assert self.is_as_before
        return True

    def heal(self):
        vars(self.wire).update(dict.fromkeys(PACKET_FAULTS, 0.0), is_cut=False)
        self.wire.before_command = lambda _: None
        self.disk.is_stalled, self.disk_error = False, None


def damage(path, chance):
    """Returns whether no line is left whole."""
    content = bytearray(path.read_bytes())
    lines = set(bytes(content).splitlines())
    if chance.random() < 0.6:
        del content[chance.randrange(len(content)) :]
        content += bytes(chance.choice([0, 100]))
    else:
        content[chance.randrange(len(content))] ^= 1 << chance.randrange(8)
    with path.open("wb") as file:
        file.write(content)
    return not lines & set(bytes(content).split(b"\n"))


def run_mixture(trial, chance):
    """Gives what happened, in words."""
    wire, events = trial.wire, set()
    faults = {name: chance.uniform(0, most) for name, most in PACKET_FAULTS.items()}
    vars(wire).update({name: share for name, share in faults.items() if chance.random() < 0.4})
    mishaps = ("kill", "cut", "stall", "disk error")
    due = {chance.randrange(300): name for name in mishaps if chance.random() < 0.45}
    commands = iter(range(10**9))

    def strike(_packet):
        if name := due.get(next(commands)):
            events.add(name)
            wire.is_cut |= name in ("kill", "cut")
            trial.disk.is_stalled |= name == "stall"
            if name == "disk error":
                trial.disk_error = chance.choice([errno.ENOSPC, errno.EROFS])

    wire.before_command = strike
    steps, end_s = chance.randrange(1, 20), trial.now_s + 6
    while steps and "kill" not in events and trial.now_s < end_s:
        trial.cycle(Command(True, None, chance.uniform(-5, 5), chance.uniform(-12, 12)))
        if not trial.is_as_before:
            events.add("written")
            steps -= 1
    if "kill" not in events:
        trial.wait_for_release(chance.uniform(0, 2))
    is_destroyed = False
    wire.is_cut = "cut" in events and chance.random() < 0.8
    wire.before_command = lambda _: None
    if "kill" in events or chance.random() < 0.3:
        trial.kill_daemon()
        if trial.journal.exists and chance.random() < 0.5:
            is_destroyed = damage(trial.journal.path, chance)
            events.add("journal destroyed" if is_destroyed else "journal damaged")
        if chance.random() < 0.5:
            events.add("release works" if trial.release() else "release fails")
        trial.start_daemon()
    trial.wait_for_release(1)
    events.add("restored" if trial.is_free else "fault")

    trial.heal()
    trial.wait_for_release(2 if is_destroyed else 20)
    assert trial.is_free != is_destroyed
    if is_destroyed:  # a person sets the ECU right
        trial.ecu._memory.working[:] = trial.original
        trial.journal.set_aside()
    while trial.problem or trial._reopen_s is not None:
        trial.cycle(RELEASE)
    if wire.straggled:
        trial.stall(0.6)
    wire.straggled = False
    trial.cycle(RELEASE)
    assert trial.is_as_before
    return events


@pytest.mark.parametrize("watchdog", ["none", WATCHDOG])
@pytest.mark.parametrize("minimal", [False, True])
def test_the_ecu_is_restored_or_nothing_says_so(tmp_path, monkeypatch, minimal, watchdog):
    inputs = {key: INPUTS[key] | {"event": "20ms"} for key in NEEDED}
    xcp = {"watchdog": watchdog, "inputs": inputs, "timeout_s": 0.25}
    trial = Trial(xcp_settings(tmp_path, xcp=xcp, sim={"xcp": {"minimal": minimal}}))

    def on_a_bad_disk(change):
        def attempt(*arguments, **keywords):
            if trial.disk_error:
                raise OSError(trial.disk_error, os.strerror(trial.disk_error))
            return change(*arguments, **keywords)

        return attempt

    for name in ("write_bytes", "unlink"):
        monkeypatch.setattr(Path, name, on_a_bad_disk(getattr(Path, name)))
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr("mixid.ecu.xcp.link.read_a2l", functools.cache(read_a2l))
    monkeypatch.setattr(asyncio, "run", trial.clock.run_until_complete)
    monkeypatch.setattr(Endpoint, "new_transport", lambda *_: trial.wire)
    seen = Counter()
    with contextlib.closing(trial.clock):
        for seed in range(MIXTURES):
            events = run_mixture(trial, random.Random(f"{minimal} {watchdog} {seed}"))
            seen.update(events if "written" in events else ())
        trial.kill_daemon()
    assert seen["written"] > MIXTURES / 2, seen
    assert len(seen) == 11 and min(seen.values()) >= 3, seen
