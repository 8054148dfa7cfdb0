"""A process in which mixid meets what it would meet on Windows, and that runs its commands.

Only mixid's own code is deceived, since its libraries must go on working on Linux. Spawned workers
import this module again, and are deceived alike.
"""

import asyncio
import builtins
import contextlib
import errno
import io
import json
import os
import signal
import socket
import subprocess
import sys
import traceback
import types
import warnings
from pathlib import Path
from typing import NamedTuple

import platformdirs.windows

from tests.support.parts import ROOT

ABSENT_MODULES = {"fcntl", "grp", "pty", "pwd", "resource", "syslog", "termios", "tty"}
ABSENT_NAMES = {
    os: "chown fdatasync getloadavg getuid killpg mkfifo nice O_DIRECTORY O_NONBLOCK"
    " sched_getaffinity setsid statvfs sync sysconf uname",
    signal: "alarm pthread_sigmask setitimer SIGALRM SIGHUP SIGKILL SIGPIPE SIGQUIT SIGUSR1",
    socket: "AF_CAN AF_UNIX CAN_RAW MSG_DONTWAIT PF_CAN",
}


class Answer(NamedTuple):
    status: int
    output: str
    errors: str


@contextlib.contextmanager
def laptop(**environment):
    """Yields a function that runs one command there, with pipes in Windows-1252."""
    command = [sys.executable, "-X", "warn_default_encoding", "-m", __name__]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, env=os.environ | environment, **pipes) as process:

        def mixid(*arguments, held_open=os.devnull, reader_gone=False):
            request = [list(map(str, arguments)), str(held_open), reader_gone]
            print(json.dumps(request), file=process.stdin, flush=True)
            answer = Answer(*json.loads(process.stdout.readline()))
            assert "Traceback" not in answer.errors, answer.errors
            return answer

        try:
            yield mixid
        finally:
            process.kill()


def _is_mixid(frame):
    return frame.f_globals.get("__name__", "").startswith("mixid")


class _Sys(types.ModuleType):
    # Not a property: Python 3.15 reads a module's dictionary past one, once the code has warmed up.
    def __getattribute__(self, name):
        if name == "platform" and _is_mixid(sys._getframe(1)):
            return "win32"
        return super().__getattribute__(name)


class _Lacking(types.ModuleType):
    def __getattribute__(self, name):
        if name in ABSENT_NAMES[self].split() and _is_mixid(sys._getframe(1)):
            raise AttributeError(f"Windows has no {name}")
        return super().__getattribute__(name)


class _Proactor(asyncio.SelectorEventLoop):
    def add_reader(self, *_):
        raise NotImplementedError

    add_writer = add_signal_handler = add_reader


class _Pipe(io.BytesIO):
    def __init__(self, is_broken):
        super().__init__()
        self._is_broken = is_broken
        self._spare = os.open(os.devnull, os.O_WRONLY)

    def fileno(self):
        return self._spare

    def write(self, data):
        if self._is_broken and data:
            self._is_broken = False
            raise OSError(errno.EINVAL, "Invalid argument")
        return super().write(data)


def _import(name, *arguments, real=builtins.__import__, **keywords):
    if name in ABSENT_MODULES and _is_mixid(sys._getframe(1)):
        raise ModuleNotFoundError(f"Windows has no {name}")
    return real(name, *arguments, **keywords)


def _refuse_as_windows_does(event, arguments):
    """An open file cannot be deleted or replaced, a folder not opened, and a share has no URI."""
    if event == "sqlite3.connect" and str(arguments[0]).startswith("file:"):
        raise OSError("invalid uri authority")
    if event == "open" and _is_mixid(sys._getframe(1)) and os.path.isdir(arguments[0]):  # noqa: PTH112
        raise PermissionError(errno.EACCES, "Permission denied")
    if event in ("os.remove", "os.rename", "shutil.rmtree"):
        paths = arguments[: 2 if event == "os.rename" else 1]
        held = [Path(os.path.realpath(link)) for link in Path("/proc/self/fd").iterdir()]
        for path in map(os.path.realpath, map(os.fsdecode, paths)):
            if any(file.is_relative_to(path) and file.is_file() for file in held):
                print(f"in use: {path}", file=sys.stderr)
                raise PermissionError(errno.EACCES, "Access is denied")


def use_its_folders(replace=setattr):
    """Makes platformdirs answer as on Windows, from LOCALAPPDATA."""
    windows = platformdirs.windows
    replace(platformdirs, "PlatformDirs", windows.Windows)
    replace(windows, "get_win_folder", windows.get_win_folder_from_env_vars)


def _pretend():
    use_its_folders()
    sys.__class__ = _Sys
    for module in ABSENT_NAMES:
        module.__class__ = _Lacking
    del os.fork
    builtins.__import__ = _import
    asyncio.events.new_event_loop = _Proactor
    sys.addaudithook(_refuse_as_windows_does)
    warnings.filterwarnings("error", category=EncodingWarning, module="mixid")
    warnings.filterwarnings("ignore", category=EncodingWarning, append=True)


def _serve():
    from mixid.cli import main

    for line in sys.stdin:
        arguments, held_open, reader_gone = json.loads(line)
        pipes = _Pipe(reader_gone), _Pipe(False)
        streams = [io.TextIOWrapper(pipe, "cp1252", newline="\r\n") for pipe in pipes]
        sys.stdout, sys.stderr = streams
        try:
            with Path(held_open).open("rb"):
                status = main(arguments)
        except SystemExit as end:
            status = end.code
        except Exception:
            status = traceback.print_exc()
        for stream in streams:
            stream.flush()
        texts = [pipe.getvalue().decode("cp1252") for pipe in pipes]
        print(json.dumps([status, *texts]), file=sys.__stdout__, flush=True)


if __name__ in ("__main__", "__mp_main__"):
    _pretend()
if __name__ == "__main__":
    _serve()
