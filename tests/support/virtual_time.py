"""An event loop whose time passes only when nothing is ready to run."""

import asyncio
import functools
import selectors


class _Selector(selectors.DefaultSelector):
    now_s = 0.0

    def select(self, timeout=None):
        if timeout is None:
            return super().select()
        ready = super().select(0)
        if not ready:
            self.now_s += timeout
        return ready


class VirtualLoop(asyncio.SelectorEventLoop):
    """Jumps over idle time, so it does not wait for threads or sockets while a timer is set."""

    def __init__(self):
        self._clock = _Selector()
        super().__init__(self._clock)

    def time(self):
        return self._clock.now_s

    def advance(self, seconds):
        """Run all that falls due within `seconds`, and all that this makes ready."""

        def stop_when_idle():
            if self._ready:
                self.call_soon(stop_when_idle)
            else:
                self.stop()

        self.call_later(seconds, stop_when_idle)
        self.run_forever()


def run(coroutine):
    """Like `asyncio.run`, in virtual time."""
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(coroutine)


def virtual(test):
    """Make an async test a plain one that runs in virtual time."""

    @functools.wraps(test)
    def plain(*args, **kwargs):
        run(test(*args, **kwargs))

    return plain
