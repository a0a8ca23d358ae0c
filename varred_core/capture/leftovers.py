"""Take back the proxies and hooks that a model has stored, once it will not be called again.

A module that is first imported in a replication binds them to its own names. They must stay for as
long as the run lasts, since the model's later draws go through them.
"""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import MethodType, ModuleType
from typing import Any

from varred_core.capture import patches, stdlib
from varred_core.capture.patches import Patch
from varred_core.capture.proxies import GeneratorProxy, RandomStateProxy
from varred_core.capture.reach import Place, Reach
from varred_core.capture.rerouting import SUBSTITUTES

_PROXIES = GeneratorProxy, RandomStateProxy
_ORIGINALS = {id(substitute): original for original, substitute in SUBSTITUTES}
_HOOKS = {id(hook): name for name, hook in stdlib.HOOKS.items()}
_OURS = "varred_core"


@contextmanager
def leaving_no_proxies(models: Sequence[Any]) -> Iterator[None]:
    loaded = set(sys.modules)
    try:
        yield
    finally:
        places = Reach(Place(None, "models", tuple(models))).places
        for name in set(sys.modules) - loaded:
            if type(module := sys.modules.get(name)) is ModuleType and not name.startswith(_OURS):
                places += (Place(vars(module), *item) for item in list(vars(module).items()))
        patches.apply_for_good(
            Patch(place, original)
            for place in places
            if place.holder is not None and (original := _original(place.value)) is not place.value
        )


def _original(thing: Any) -> Any:
    if id(thing) in _ORIGINALS:
        return _ORIGINALS[id(thing)]
    if type(thing) in _PROXIES:
        return thing._original
    if type(thing) is MethodType:
        if type(thing.__self__) in _PROXIES:
            return getattr(_original(thing.__self__), thing.__name__, thing)
        if id(thing.__func__) in _HOOKS:
            return stdlib.ORIGINAL[_HOOKS[id(thing.__func__)]].__get__(thing.__self__)
    return thing
