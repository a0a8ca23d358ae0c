"""What decides the advisor's path besides the call: its code, its constants and its libraries."""

import hashlib
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path

import numpy as np
import scipy

_CORE = "varred_core"
_DECIDE_NOTHING = {"cli", "conformance", "reporting"}


def build_of(techniques: Iterable[object]) -> dict[str, str]:
    """A digest of all the source, and one of the live constants of each module that is loaded."""
    packages = {_CORE, *(type(technique).__module__.partition(".")[0] for technique in techniques)}
    files = [getattr(sys.modules.get(package), "__file__", None) for package in sorted(packages)]
    sources = [_source_digest(Path(file)) for file in files if file]
    build = {"source": _digest([np.__version__, scipy.__version__, sources])}
    for name, module in list(sys.modules.items()):
        package, *parts = name.split(".")
        if package in packages and _DECIDE_NOTHING.isdisjoint(parts[:1]):
            named = sorted(vars(module).items())
            build[name] = _digest(
                [pair for pair in named if pair[0].isupper() and _is_numeric(pair[1])]
            )
    return build


def differing(stored: Mapping[str, str], found: Mapping[str, str]) -> list[str]:
    """The names that both have, with other digests."""
    return [name for name in stored if found.get(name, stored[name]) != stored[name]]


@cache
def _source_digest(file: Path) -> str:
    """Of a module, or of the package that it opens. Cached, as the code that is running is."""
    folder = file.parent
    files = sorted(folder.rglob("*.py")) if file.stem == "__init__" else [file]
    deciding = [each for each in files if each.relative_to(folder).parts[0] not in _DECIDE_NOTHING]
    return _digest([each.read_bytes() for each in deciding if each.is_file()])


def _is_numeric(value: object) -> bool:
    if isinstance(value, dict):
        value = tuple(value.values())
    if isinstance(value, tuple):
        return all(map(_is_numeric, value))
    return isinstance(value, int | float)


def _digest(value: object) -> str:
    return hashlib.blake2b(repr(value).encode(), digest_size=8).hexdigest()
