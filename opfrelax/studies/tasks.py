"""A piece of a study that any process can run. Its outcome depends on nothing but the piece."""

import logging
import pickle
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

from opfrelax._arrays import Array
from opfrelax.powerflow.controls.circuit import ControlState
from opfrelax.studies.envelopes.exports import Customers
from opfrelax.studies.envelopes.scenario import envelope_row
from opfrelax.studies.feeder import Feeder
from opfrelax.studies.hosting.capacity import HostingSite, hosting_row
from opfrelax.studies.hosting.operated import operated_row
from opfrelax.studies.rows import Row, failure
from opfrelax.studies.series import ControlledRows

log = logging.getLogger("opfrelax")
_ONE_AT_A_TIME = threading.Lock()  # a Dask worker's threads would share one feeder's caches


@dataclass(frozen=True)
class TaskOutput:
    rows: dict[int, Row]
    deferred: Sequence[int] = ()  # rows that a batch left for the ordinary solve
    carried: Any = None  # the taps and banks that the last of the rows left, in a time series


@dataclass(frozen=True)
class StudyTask:
    """A batch of scenarios; or one scenario, to solve, or for a site's capacity or an envelope."""

    feeder: bytes = field(repr=False)  # pickled once, and unpickled once in each worker
    rows: Sequence[int]
    factors: Array = field(repr=False)
    batch: bool = False
    site: HostingSite | Customers | None = None
    crashes: int = 0
    settles: bool = False  # whether local controls act in these rows
    carries: bool = False  # and each starts where the one before left them
    carried: Any = None  # from the row before the first

    def run(self) -> TaskOutput:
        with _ONE_AT_A_TIME:
            feeder = unpack(self.feeder)
            if self.batch:
                return self._run_batch(feeder)
            try:
                if self.settles:
                    return self._run_series(feeder)
                return TaskOutput({self.rows[0]: self._row(feeder, self.factors[0])})
            except Exception as error:
                return self.failed(failure(error))

    def _row(self, feeder: Feeder, factors: Array) -> Row:
        if self.site is None:
            return feeder.solve_one(factors)
        if isinstance(self.site, Customers):
            return envelope_row(feeder, factors, self.site)
        job = operated_row if "direction" in feeder.options else hosting_row
        return job(feeder, factors, self.site)

    def failed(self, row: Row) -> TaskOutput:
        return TaskOutput(dict.fromkeys(self.rows, row), carried=self.carried)

    def _run_series(self, feeder: Feeder) -> TaskOutput:
        series = feeder.remembered(b"", lambda: ControlledRows(feeder))
        start = self.carried and ControlState.of(self.carried)
        rows, left = series.rows(self.factors, start, self.carries)
        return TaskOutput(dict(zip(self.rows, rows, strict=True)), carried=left)

    def _run_batch(self, feeder: Feeder) -> TaskOutput:
        try:
            rows = {self.rows[k]: row for k, row in feeder.solve_batch(self.factors).items()}
        except Exception:  # one by one, only the scenario at fault will fail, and say why
            log.debug("a batch failed", exc_info=True)
            rows = {}
        return TaskOutput(rows, [index for index in self.rows if index not in rows])

    def singles(self, rows: Sequence[int]) -> Iterator[Self]:
        for k, index in enumerate(self.rows):
            if index in rows:
                own = self.factors[k : k + 1]
                yield replace(self, rows=[index], factors=own, batch=False, crashes=0)


@lru_cache(maxsize=2)
def unpack(feeder: bytes) -> Feeder:
    unpacked: Feeder = pickle.loads(feeder)  # from the study's own process, never from a file
    return unpacked
