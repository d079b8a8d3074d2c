"""Where tasks run: in this process, or on local ones."""

import logging
import os
import signal
import threading
import time
from abc import ABC, abstractmethod
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass
from typing import Any, TypeAlias

from opfrelax.errors import InputError
from opfrelax.studies.tasks import StudyTask, TaskOutput, unpack

log = logging.getLogger("opfrelax")

Finished: TypeAlias = tuple[StudyTask, TaskOutput | str]  # a string says how the worker was lost

WAIT_SECONDS = 0.2  # at a time: on Windows, Ctrl-C is seen only between waits
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "RAYON")}
_MOST_FAILED_STARTS = 3  # for each process, in a row


class Pool(ABC):
    @abstractmethod
    def has_room(self) -> bool: ...

    @abstractmethod
    def submit(self, task: StudyTask) -> None: ...

    @abstractmethod
    def collect(self) -> list[Finished]:
        """Wait for a task to end, and return all that have. Empty if none was running."""

    @abstractmethod
    def close(self) -> None: ...


class InProcess(Pool):
    def __init__(self) -> None:
        self._tasks: list[StudyTask] = []

    def has_room(self) -> bool:
        return not self._tasks

    def submit(self, task: StudyTask) -> None:
        self._tasks.append(task)

    def collect(self) -> list[Finished]:
        tasks, self._tasks, thread = self._tasks, [], threading.get_ident()

        def shown(record: logging.LogRecord) -> bool:
            """The steps of each solve would bury the study's own progress."""
            return record.levelno != logging.INFO or record.thread != thread

        log.addFilter(shown)
        try:
            return [(task, task.run()) for task in tasks]
        finally:
            log.removeFilter(shown)

    def close(self) -> None:
        unpack.cache_clear()


@dataclass(frozen=True)
class _Process:
    executor: Any
    started: Future[int]


class Processes(Pool):
    """Local processes, each with one task at a time, so that a crash is pinned on that task.

    loky starts a process without importing the caller's main module, which so needs no guard.
    """

    def __init__(self, count: int | None) -> None:
        from joblib.externals import loky

        self._loky, self._count = loky, count or loky.cpu_count()
        self._all: list[_Process] = []
        self._busy: dict[Future[TaskOutput], tuple[StudyTask, _Process]] = {}
        self._failed_starts = 0

    def has_room(self) -> bool:
        return len(self._busy) < self._count

    def submit(self, task: StudyTask) -> None:
        busy = [process for _, process in self._busy.values()]
        process = next((p for p in self._all if p not in busy), None) or self._start()
        try:
            self._busy[process.executor.submit(task.run)] = task, process
        except BrokenExecutor:  # it died while it had nothing to do
            self._discard(process)
            self.submit(task)

    def _start(self) -> _Process:
        executor = self._loky.ProcessPoolExecutor(
            1, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        self._all.append(_Process(executor, executor.submit(os.getpid)))
        return self._all[-1]

    def _discard(self, process: _Process) -> bool:
        """Shut a dead process down, and say whether it had got as far as running tasks."""
        error = process.started.exception()
        self._all.remove(process)
        process.executor.shutdown(kill_workers=True)
        self._failed_starts = self._failed_starts + 1 if error else 0
        if self._failed_starts >= _MOST_FAILED_STARTS * self._count:
            raise InputError(
                f"worker processes cannot start; try workers=1. {_cause_of_loss(error)}"
            )
        return error is None

    def collect(self) -> list[Finished]:
        finished: list[Finished] = []
        while self._busy and not finished:
            for future in wait(self._busy, WAIT_SECONDS, FIRST_COMPLETED).done:
                task, process = self._busy.pop(future)
                if (error := future.exception()) is None:
                    finished.append((task, future.result()))
                elif self._discard(process):
                    finished.append((task, _cause_of_loss(error)))
                else:
                    self.submit(task)
        return finished

    def close(self) -> None:
        for process in self._all:
            process.executor.shutdown(kill_workers=True)


def _cause_of_loss(error: BaseException | None) -> str:
    """The exit code of a lost worker, from the page of advice that loky gives."""
    codes = [line.strip() for line in str(error).splitlines() if "exit codes" in line]
    return codes[0] if codes else f"{type(error).__name__}: {error}"


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the study's own process, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":  # only there does an orphan get a new parent
        threading.Thread(target=watch, daemon=True).start()
