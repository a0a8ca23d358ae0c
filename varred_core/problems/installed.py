"""Tell the files of libraries from the user's own. Paths are compared by their parts."""

import csv
import os
import sys
import sysconfig
from contextlib import suppress
from functools import cache
from pathlib import Path

_PACKAGE_FOLDERS = frozenset({"site-packages", "dist-packages"})
_STANDARD_LIBRARY = (  # its Python modules, and its compiled ones
    sysconfig.get_path("stdlib"),
    sysconfig.get_config_var("DESTSHARED") or os.path.join(sys.base_exec_prefix, "DLLs"),
)


def is_within(file: str, folder: str) -> bool:
    return _resolved(file).is_relative_to(_resolved(folder))


@cache
def is_installed(file: str) -> bool:
    """Whether it is of the standard library, or of a package that an installer put anywhere."""
    path = _resolved(file)
    return (
        any(is_within(file, folder) for folder in _STANDARD_LIBRARY)
        or not _PACKAGE_FOLDERS.isdisjoint((*path.parts, *Path(file).parts))
        or any(part.name in _recorded_in(part.parent) for part in (path, *path.parents))
    )


def _resolved(file: str) -> Path:
    return Path(os.path.realpath(file))


@cache
def _recorded_in(folder: Path) -> frozenset[str]:
    """The files and folders here that an installer has listed, as `pip install --target` does."""
    names: set[str] = set()
    with suppress(OSError, ValueError):
        for record in folder.glob("*.dist-info/RECORD"):
            rows = csv.reader(record.read_text(encoding="utf-8").splitlines())
            names.update(row[0].partition("/")[0] for row in rows if row)
    return frozenset(names)
