"""loky's pool of processes. This module is light, so that they can start before SciPy loads."""

import importlib
import os
import signal
from typing import Any

_IDLE_SECONDS = 60
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_EVERY_JOB_NEEDS = (
    "scipy.stats",
    "varred_core.scheduling.stages.blocks",
    "varred_core.models.declared",
)


def process_pool(size: int) -> Any:
    """The pool of this size, which an earlier call may have started."""
    import loky

    return loky.get_reusable_executor(
        size, timeout=_IDLE_SECONDS, initializer=_prepare_process, env=_ONE_THREAD
    )


def environment() -> dict[str, str]:
    """The variables that those processes should have."""
    return os.environ | _ONE_THREAD


def warm_up() -> None:
    """A task that makes its worker load what every job needs."""
    for name in _EVERY_JOB_NEEDS:
        importlib.import_module(name)


def _prepare_process() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    warm_up()
