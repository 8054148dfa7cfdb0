"""Progress bars on standard error. They draw nothing unless that is a terminal."""

import contextlib
import shutil
from collections.abc import Callable, Iterator

from tqdm import tqdm

LONG_S = 0.5
"""A job that is often short gets a progress bar once it has taken so long."""

tqdm.monitor_interval = 0  # its thread would make a later fork unsafe


@contextlib.contextmanager
def progress(
    doing: str, total: int = 1, at_once: bool = False
) -> Iterator[Callable[[float], object]]:
    """Gives a function to call with how much of `total` is done."""
    # Unlike tqdm, shutil has a default size for a serial console, which reports none.
    columns, lines = shutil.get_terminal_size()
    with tqdm(
        total=total,
        bar_format=doing + " {percentage:3.0f}% |{bar}| {elapsed}<{remaining}",
        ncols=columns - 1,
        nrows=lines,
        delay=0 if at_once else LONG_S,
        miniters=0,
        leave=False,
        disable=None,
    ) as bar:
        yield lambda done: bar.update(done - bar.n)
