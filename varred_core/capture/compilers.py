"""Numba compiles a function when it is first called, and must then find NumPy's own names."""

import sys
from contextlib import ExitStack
from functools import cache
from typing import Any

from varred_core.capture import patches


def make_way_for_numba() -> None:
    """From now on, if Numba is loaded, the patches are lifted whenever it compiles."""
    if (events := sys.modules.get("numba.core.event")) is not None:
        _listen(events)


@cache
def _listen(events: Any) -> None:
    compilations: list[ExitStack] = []

    class Listener(events.Listener):  # type: ignore[misc]
        def on_start(self, event: Any) -> None:
            compilations.append(stack := ExitStack())
            stack.enter_context(patches.lifted())

        def on_end(self, event: Any) -> None:
            if compilations:
                compilations.pop().close()

    events.register("numba:compiler_lock", Listener())
