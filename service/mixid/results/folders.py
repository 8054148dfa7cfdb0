"""Where a bench's results, recordings and profiles are kept."""

import hashlib
import os
import re
from pathlib import Path

from mixid.results.profile import SUFFIX, Profile
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.user_folders import SERVICE_ROOT, state_root

PROFILES = "profiles"
RECORDINGS = "recordings"
UNFIT_SUFFIX = ".unfit"


def state_folder(settings: Settings) -> Path:
    """The bench's own folder, so that several benches can share a PC with no further settings."""
    name = re.sub(r"[^A-Za-z0-9_-]", "_", settings.bench)
    if name != settings.bench:
        name += "." + hashlib.sha256(settings.bench.encode()).hexdigest()[:8]
    return (settings.storage.folder or state_root()) / name


def folder_to_read(settings: Settings) -> Path:
    """The folder to read results from: the user's own, or the service's if the user has none."""
    own = state_folder(settings)
    if settings.storage.folder or own.exists() or not SERVICE_ROOT.exists():
        return own
    return SERVICE_ROOT / own.name


def daemon_folders(settings: Settings) -> list[Path]:
    """Where the bench's daemon may be: the service's counts even for a user with a folder."""
    own = state_folder(settings)
    return [own] if settings.storage.folder else [*{own: 0, SERVICE_ROOT / own.name: 0}]


def find_profile(name: str, settings: Settings) -> Path:
    """The file of that name, or else the kept profile with that id. Raises InputError."""
    if os.path.lexists(name) or not re.fullmatch("[0-9a-f]{12}", name):
        return Path(name)
    path = folder_to_read(settings) / PROFILES / f"{name}{SUFFIX}"
    if not os.path.lexists(path):
        raise InputError(
            f"{path.parent}: the daemon has kept no profile {name} here; give its --config"
        )
    return path


def why_unfit(profile: Profile, bench_folder: Path) -> str | None:
    """Why a daemon has given a profile up, if one has. Raises InputError."""
    mark = bench_folder / PROFILES / f"{profile.id}{UNFIT_SUFFIX}"
    try:
        sentence = " ".join(mark.read_text("utf-8", "replace").split())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"{mark}: {error.strerror}; check the disk and storage.folder") from None
    return f"{sentence} To use it again, delete {mark} and restart the daemon."
