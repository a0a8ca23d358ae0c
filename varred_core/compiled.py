"""The modules in C, which make nothing but the speed differ, and are missing without a compiler."""

import importlib
from types import ModuleType


def compiled(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"varred_core.{name}")
    except ImportError:
        return None
