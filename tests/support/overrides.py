"""The abort rules on signals by formula."""

from mixid.procedure.abort_rules import AbortRules
from mixid.signals import Command
from tests.support.histories import NOW_S, TICK_S, batch_at, history_of, settings_with, ticks

SETTINGS = settings_with({"procedure": {"air_amplitude_pct": 12.5}}, max_speed_change_pct=6.25)
HOLD, FIXED = Command(True), Command(True, 8.0)


class Override:
    """Begins at `now_s`, on an engine that was steady but for `before`."""

    def __init__(self, now_s=NOW_S, settings=SETTINGS, tick_s=TICK_S, **before):
        self.now_s, self.tick_s = now_s, tick_s
        self.history = history_of(now_s, tick_s=tick_s, **before)
        self.rules = AbortRules(settings, self.history, now_s)

    def check_at(self, now_s, **signals):
        self.now_s = now_s
        self.history.observe(batch_at(now_s, **{"override_active": 1} | signals), now_s)
        return self.rules.check(now_s)

    def run(self, duration_s, command=HOLD, **signals):
        """The first reason, with the time from this call to it; or None.

        `command` may be a function of time, like the signals.
        """
        start_s = self.now_s
        for now_s in ticks(start_s, start_s + duration_s, self.tick_s):
            self.rules.record(command(self.now_s) if callable(command) else command, self.now_s)
            if reason := self.check_at(now_s, **signals):
                return reason, now_s - start_s
        return None


def unanswered(*args, **options):
    """An Override whose engine need not answer the commands, so that another rule can be seen."""
    override = Override(*args, **options)
    override.rules.response.check = lambda now_s: None
    return override


def assert_aborts(found, words, after_s):
    assert found, "no abort"
    assert words in found[0], found
    assert found[1] == after_s, found
