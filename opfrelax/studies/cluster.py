"""Runs tasks on a Dask cluster, which is the user's: it is joined, never started or stopped."""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib.metadata import version
from queue import Empty, SimpleQueue
from typing import Any

from opfrelax.errors import InputError
from opfrelax.studies.pools import WAIT_SECONDS, Finished, Pool
from opfrelax.studies.tasks import StudyTask, TaskOutput

log = logging.getLogger("opfrelax")

_CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 2.0  # workers come and go
_QUEUED = 2  # tasks for each worker, so that none waits for the next to arrive


class Cluster(Pool):
    def __init__(self, address: str, most_workers: int | None) -> None:
        if not isinstance(address, str) or not address.strip():
            raise InputError(
                f"scheduler must be an address like 'tcp://host:8786', not {address!r}"
            )
        try:
            import distributed
        except ImportError:
            raise InputError("a study on a cluster needs Dask: install opfrelax[dask]") from None
        self._dask: Any = distributed
        self._address, self._most, self._release = address, most_workers, version("opfrelax")
        self._busy: dict[Any, StudyTask] = {}
        self._ended: SimpleQueue[Any] = SimpleQueue()  # Dask's own `wait` needs a default client
        self._workers, self._counted = 0, -_RECOUNT_SECONDS
        try:
            self._client = self._dask.Client(
                address, set_as_default=False, timeout=_CONNECT_SECONDS
            )
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except (OSError, CancelledError, RuntimeError) as error:
            raise InputError(
                f"lost the Dask scheduler at {self._address}; "
                "a study with a journal resumes when it is run again"
            ) from error

    def has_room(self) -> bool:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            with self._connected():
                self._workers, self._counted = len(self._client.nthreads()), time.monotonic()
            if not self._workers:
                log.info("waiting for a worker to join %s", self._address)
        return len(self._busy) < (self._most or _QUEUED * max(self._workers, 1))

    def submit(self, task: StudyTask) -> None:
        with self._connected():
            future = self._client.submit(_study_task, task, self._release, pure=False)
        self._busy[future] = task
        future.add_done_callback(self._ended.put)

    def collect(self) -> list[Finished]:
        if not self._busy:
            return []
        done: list[Any] = []
        while not done:
            with suppress(Empty):
                done.append(self._ended.get(timeout=WAIT_SECONDS))
        done += [self._ended.get() for _ in range(self._ended.qsize())]
        with self._connected():
            return [(self._busy.pop(future), self._outcome(future)) for future in done]

    def _outcome(self, future: Any) -> TaskOutput | str:
        """A task's output, or why it was lost. Dask itself retries a lost worker's tasks."""
        try:
            outcome: TaskOutput = future.result()
        except self._dask.KilledWorker:
            return "Dask gave it up."
        except (OSError, CancelledError):
            raise
        except Exception as error:  # a task catches its own errors, so it never began
            raise InputError(
                f"the cluster cannot run the study: {error}. "
                f"Install opfrelax {self._release} on its scheduler and every worker"
            ) from error
        return outcome

    def close(self) -> None:
        with suppress(OSError):
            self._client.close()


def _study_task(task: StudyTask, release: str) -> TaskOutput:
    if (own := version("opfrelax")) != release:
        raise InputError(f"a worker has opfrelax {own}")
    return task.run()
