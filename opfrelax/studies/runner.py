"""Feeds a plan's tasks to a pool, and files what comes back."""

import logging
import multiprocessing
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from opfrelax.errors import InputError
from opfrelax.studies.cluster import Cluster
from opfrelax.studies.journal import Journal, open_journal
from opfrelax.studies.plan import StudyPlan
from opfrelax.studies.pools import InProcess, Pool, Processes
from opfrelax.studies.rows import RowTable, failure
from opfrelax.studies.tasks import StudyTask, TaskOutput

log = logging.getLogger("opfrelax")

MOST_WORKERS = 1024


@dataclass(frozen=True)
class Execution:
    """How a study is run. None of it changes a row."""

    workers: int | None
    scheduler: str | None
    journal: str | os.PathLike[str] | None
    progress: Callable[[int, int], object] | None

    def __post_init__(self) -> None:
        count: object = self.workers
        if not (count is None or (isinstance(count, Integral) and 0 < int(count) <= MOST_WORKERS)):
            raise InputError(f"workers must be a number from 1 to {MOST_WORKERS}, not {count!r}")
        if not (self.progress is None or callable(self.progress)):
            raise InputError("progress must be a function of (done, total), such as print")

    def pool(self) -> Pool:
        if self.scheduler is not None:
            return Cluster(self.scheduler, self.workers)
        # A daemon, such as a worker of multiprocessing.Pool, may not start processes.
        alone = self.workers == 1 or multiprocessing.current_process().daemon
        return InProcess() if alone else Processes(self.workers)


def run(plan: StudyPlan, execution: Execution) -> pd.DataFrame:
    labels, state = plan.labels(), _StudyRun(plan, execution.progress)
    with ExitStack() as stack:
        if execution.journal is not None:
            opened = open_journal(execution.journal, plan.fingerprint, len(plan))
            state.resume(stack.enter_context(opened))
        state.announce()
        if state.rows.done < len(plan):
            tasks = plan.tasks(state.rows.known, state.deferred, state.carried)
            state.work(tasks, stack.enter_context(closing(execution.pool())))
    return pd.concat([labels, state.rows.frame()], axis=1)


class _StudyRun:
    def __init__(self, plan: StudyPlan, progress: Callable[[int, int], object] | None) -> None:
        self.rows, self.deferred = (
            RowTable(len(plan), plan.columns),
            np.zeros(len(plan), dtype=bool),
        )
        self._progress, self._announced = progress, -1
        self._plan, self.carried = plan, dict[int, Any]()  # by the row that left it
        self._journal: Journal | None = None
        self._again: deque[StudyTask] = deque()
        for rows in plan.unusable():
            self.rows.add(rows)

    def resume(self, journal: Journal) -> None:
        journal.replay(self._take)
        self._journal = journal

    def _take(self, outcome: TaskOutput) -> None:
        self.rows.add(outcome.rows)
        self.deferred[list(outcome.deferred)] = True
        if outcome.carried:
            self.carried[max(outcome.rows)] = outcome.carried

    def announce(self) -> None:
        done, total = self.rows.done, len(self.deferred)
        if done > self._announced:
            self._announced = done
            log.info("%s of %s rows done", f"{done:,}", f"{total:,}")
            if self._progress is not None:
                self._progress(done, total)

    def work(self, tasks: Iterator[StudyTask], pool: Pool) -> None:
        while True:
            while pool.has_room():
                if (task := self._again.popleft() if self._again else next(tasks, None)) is None:
                    break
                pool.submit(task)
            if not (finished := pool.collect()):
                return
            for task, outcome in finished:
                self._file(task, outcome)
            self.announce()

    def _file(self, task: StudyTask, outcome: TaskOutput | str) -> None:
        if isinstance(outcome, str):
            log.info("a worker was lost. %s", outcome)
            if not task.crashes:  # the task may have had nothing to do with it
                self._again.append(replace(task, crashes=1))
                return
            lost = failure(f"Its worker crashed each time it was tried. {outcome}")
            outcome = TaskOutput({}, task.rows) if task.batch else task.failed(lost)
        if self._journal is not None:
            self._journal.record(outcome)
        self._take(outcome)
        self._again.extend(task.singles(outcome.deferred))
        self._again.extend(self._plan.sequel(task, outcome.carried))
