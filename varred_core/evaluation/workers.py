"""Where tasks are computed: here, on loky's processes, or on the user's executor.

Results come back in the tasks' order, and a task's result depends on the task alone. So the answer
is the same for any number of workers, and a task whose worker died can simply be run again.
"""

import itertools
import math
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
import threadpoolctl

from varred_core import limits
from varred_core.capture.lineages import Tangled
from varred_core.errors import ModelError, UsageError
from varred_core.evaluation.goal import whole_number
from varred_core.evaluation.processes import environment, process_pool, warm_up
from varred_core.evaluation.shipping import Parcel, Surroundings

Task = TypeVar("Task")
Result = TypeVar("Result")
Job = Callable[[Task], Result]

_BUNDLE_SECONDS = 0.2
_DEATHS_TOLERATED = 3
_JOINING_SECONDS = 10.0  # enough for a Dask worker that was started along with the run
_RESTART_SECONDS = 120.0  # for a cluster to replace its workers, or to scale up from none
_POLL_SECONDS = 0.5


@contextmanager
def numerical_environment() -> Iterator[None]:
    """One BLAS thread, so that sums round alike everywhere and workers do not oversubscribe."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


@cache
def _thread_pools() -> Any:
    # Freeing one large array makes glibc keep freed blocks of up to that size. Otherwise every
    # temporary of every block is handed back to the kernel and faulted in again.
    np.empty(30 * 2**20, np.uint8)
    return threadpoolctl.ThreadpoolController()


class Workers:
    """Computes in this process."""

    is_local = True
    loading = 0.0
    """The seconds spent waiting for workers to import what a job needs."""
    overlap = 0.0
    """The seconds that workers spent computing, less those that this process waited for it."""

    def map(self, job: Job[Task, Result], tasks: Iterable[Task], count: int) -> Iterator[Result]:
        return map(job, tasks)


class _Pool(Workers):
    is_local = False

    def __init__(self, executor: Any, size: int) -> None:
        self._executor, self._size = executor, size
        self._parcel: tuple[object, Parcel] | None = None
        self._fitting = 1.0  # how many of the latest tasks would fill a bundle
        self._surroundings = Surroundings(tuple(sys.path))
        self._starting: list[Any] = []
        self._has_answered = False
        with suppress(Exception):  # if the executor is broken, the first real task says so
            self._starting = [self._submit(warm_up) for _ in range(size)]

    def map(self, job: Job[Task, Result], tasks: Iterable[Task], count: int) -> Iterator[Result]:
        if self._parcel is None or self._parcel[0] != job:
            self._parcel = job, Parcel.of(job, self._surroundings)
        parcel, waiting = self._parcel[1], iter(tasks)
        pending: deque[tuple[list[Task], Any]] = deque()
        # A new round's tasks may be several times as long as the last one's, so start small.
        least = size = max(1, int(min(self._fitting / 8, count / (2 * self._size))))
        deaths = 0
        try:
            while True:
                while len(pending) < 2 * self._size and (
                    bundle := list(itertools.islice(waiting, size))
                ):
                    pending.append((bundle, None))
                if not pending:
                    return
                asked, loaded = time.perf_counter(), self.loading
                try:
                    results, error, loading, seconds = self._next(parcel, pending)
                except Exception as death:
                    deaths += 1
                    self._recover(death, deaths)
                    pending = deque((bundle, None) for bundle, _ in pending)
                    continue
                # Workers load side by side, so only the wait for them counts.
                self.loading += min(loading, time.perf_counter() - asked)
                self.overlap += seconds - (time.perf_counter() - asked) + self.loading - loaded
                yield from results
                if error is not None:
                    raise error
                count, deaths = count - len(results), 0
                self._fitting = _BUNDLE_SECONDS * len(results) / max(seconds, 1e-6)
                # Bundles shrink toward the end, for workers to finish together.
                tapered = max(count / (4 * self._size), min(least, self._fitting / 8))
                size = max(1, int(min(self._fitting, tapered)))
        finally:
            self._abandon([future for _, future in pending if future is not None])

    def _next(self, parcel: Parcel, pending: deque[tuple[list[Any], Any]]) -> Any:
        for position, (bundle, future) in enumerate(list(pending)):
            if future is None:
                pending[position] = bundle, self._submit(_work, _Bundle(parcel, bundle))
        if self._starting:
            asked, first, self._starting = time.perf_counter(), self._starting[0], []
            self._result(first)
            self.loading += time.perf_counter() - asked
        outcome = self._result(pending[0][1])
        pending.popleft()
        return outcome

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._executor.submit(function, *arguments)

    def _result(self, future: Any) -> Any:
        result, self._has_answered = future.result(), True
        return result

    def _recover(self, death: Exception, deaths: int) -> None:
        if isinstance(death, UsageError):
            raise death
        if not self._has_answered and _runs_the_script_again(self._executor):
            raise UsageError(
                "The executor's processes could not start. Each runs your script again, so put "
                'its work under `if __name__ == "__main__":`. Or give workers= in place of the '
                f"executor, which needs no such guard. ({type(death).__name__})"
            ) from None
        if isinstance(death, BrokenExecutor) or type(death).__name__ == "KilledWorker":
            raise ModelError(
                "The workers died while running the model: it may crash the interpreter or run out "
                "of memory. Run it with one worker to see why."
            ) from None
        raise UsageError(f"The executor failed: {type(death).__name__}: {death}") from None

    def _abandon(self, futures: list[Any]) -> None:
        for future in futures:
            future.cancel()


class _Processes(_Pool):
    def __init__(self, size: int) -> None:
        super().__init__(process_pool(size), size)
        self._surroundings = replace(
            self._surroundings, folder=os.getcwd(), environment=environment()
        )

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._executor is None:
            self._executor = process_pool(self._size)
        return super()._submit(function, *arguments)

    def _recover(self, death: Exception, deaths: int) -> None:
        self._executor = None
        if deaths >= _DEATHS_TOLERATED or not isinstance(death, BrokenExecutor):
            super()._recover(death, deaths)

    def _abandon(self, futures: list[Any]) -> None:
        if self._executor is not None and not all(future.done() for future in futures):
            self._executor.shutdown(wait=True, kill_workers=True)
            self._executor = None


class _Cluster(_Pool):
    """Dask runs a dead worker's tasks again by itself, but would wait for ever for a worker."""

    def __init__(self, client: Any, least: int, seconds: float | None) -> None:
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.status == "running" else client.status
            raise UsageError(f"The Dask client is {state}. Pass an open, blocking Client.")
        adaptive = getattr(client.cluster, "_adaptive", None) is not None
        self._patience = _RESTART_SECONDS if adaptive else _JOINING_SECONDS
        self._patience = min(self._patience, seconds or math.inf)
        super().__init__(client, max(sum(client.nthreads().values()), least, 2))

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._executor.submit(function, *arguments, pure=False)

    def _result(self, future: Any) -> Any:
        seen, wait = time.perf_counter(), _POLL_SECONDS
        while True:
            with suppress(TimeoutError):
                result, self._patience = future.result(wait), _RESTART_SECONDS
                return result
            # A timeout also ends the gathering of a result, which must be given time to arrive.
            wait = max(2 * wait, _RESTART_SECONDS) if future.done() else _POLL_SECONDS
            if self._executor.nthreads():
                seen = time.perf_counter()
            elif time.perf_counter() - seen > self._patience:
                raise UsageError(
                    "The Dask cluster has no workers. Start some, with `dask worker ADDRESS` or "
                    "`cluster.scale(n)`, and let them join: `client.wait_for_workers(1)`."
                )


def _runs_the_script_again(executor: Any) -> bool:
    """As the standard library's processes do unless they fork, which is no default from 3.14 on."""
    context = getattr(executor, "_mp_context", None)
    is_open = not getattr(executor, "_shutdown_thread", False) or executor._broken
    return context is not None and context.get_start_method() != "fork" and bool(is_open)


def workers_for(count: Any, executor: Any, seconds: float | None = None) -> Workers:
    """Any workers start loading at once. `seconds` bounds the wait for a cluster's first one."""
    count = whole_number("workers", count, least=1)
    if count > limits.WORKERS:
        raise UsageError(f"workers is limited to {limits.WORKERS}. For more, use a Dask cluster.")
    if executor is None:
        return Workers() if count == 1 else _Processes(count)
    if not hasattr(executor, "submit"):
        raise UsageError(f"executor must be an Executor or a Dask Client, not {executor!r}.")
    if hasattr(executor, "nthreads"):
        return _Cluster(executor, count, seconds)
    return _Pool(executor, max(getattr(executor, "_max_workers", os.cpu_count() or 1), count))


class _Bundle:
    """Opaque to Dask, which would otherwise search lists and dataclasses for futures."""

    def __init__(self, parcel: Parcel, tasks: list[Any]) -> None:
        self.parcel, self.tasks = parcel, tasks


def _work(bundle: _Bundle) -> tuple[list[Any], BaseException | None, float, float]:
    """The results, the job's error, and the seconds spent loading and computing.

    The job's own error travels as a value, so that any other one means a dead worker.
    """
    results: list[Any] = []
    received = time.perf_counter()
    try:
        job = bundle.parcel.open()
        started = time.perf_counter()
        with numerical_environment():
            results.extend(map(job, bundle.tasks))
    except (Exception, Tangled) as error:
        return results, error, 0.0, 0.0
    return results, None, started - received, time.perf_counter() - started
