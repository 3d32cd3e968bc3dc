"""The user's home folder: `~` in paths, and a stand-in where the home cannot be used."""

import os
import stat
import tempfile
import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType

PathName = str | os.PathLike[str]

_importing = threading.RLock()


def expanded(path: PathName) -> Path:
    """With `~` expanded. A name such as `~draft.csv`, which is nobody's home, stays as it is."""
    return Path(os.path.expanduser(path))


def import_with_home(name: str) -> ModuleType:
    """Import a library that settles on a cache under the home folder as it loads.

    If the home is absent or read-only, the library is shown a private temporary folder instead.
    """
    with _importing:
        if has_usable_home():
            return import_module(name)
        # A read-only home can still hold the user's PyTensor settings.
        settings = os.environ.get("PYTENSORRC", str(expanded("~/.pytensorrc")))
        changes = {"PYTENSORRC": settings, "HOME": str(_private_folder())}
        before = {key: os.environ.get(key) for key in changes}
        os.environ.update(changes)
        try:
            return import_module(name)
        finally:
            for key, value in before.items():
                if value is None:
                    del os.environ[key]
                else:
                    os.environ[key] = value


def has_usable_home() -> bool:
    """Whether PyTensor could write its cache there. Only writing shows a full quota."""
    home = expanded("~")
    # Without HOME or an account, `~` is not expanded; an empty HOME is taken for the root.
    if not home.is_absolute() or os.environ.get("HOME") == "":
        return False
    try:
        folder = home / ".pytensor" if (home / ".pytensor").exists() else home
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    except OSError:
        return False
    return True


def _private_folder() -> Path:
    """The same one each time, so that the cache lasts. It holds code, so it must be ours alone."""
    with suppress(OSError, AttributeError):  # Windows has no user numbers
        folder = Path(tempfile.gettempdir(), f"bdtr-home-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700:
            return folder
    return Path(tempfile.mkdtemp(prefix="bdtr-home-"))
