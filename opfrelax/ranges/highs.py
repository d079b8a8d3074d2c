"""Makes and runs HiGHS instances, within the deadline and beside the user's own."""

from typing import Any

import highspy

from opfrelax import _deadline
from opfrelax.errors import SolverFailed


def instance(**options: object) -> highspy.Highs:
    highs = highspy.Highs()
    for option, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(option, value)
    highs.cbSimplexInterrupt.subscribe(_stop_if_expired)
    highs.cbMipInterrupt.subscribe(_stop_if_expired)
    return highs


def _stop_if_expired(event: Any) -> None:
    event.interrupt(_deadline.expired())


def run(highs: highspy.Highs) -> bool:
    """Solve, and say whether that found an optimum. After an error, try once without the basis."""
    if _deadline.expired():
        return False
    if _ends_in_error(highs):
        highs.clearSolver()
        if _ends_in_error(highs):
            raise SolverFailed("HiGHS", highs.modelStatusToString(highs.getModelStatus()))
    return bool(highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)


def _ends_in_error(highs: highspy.Highs) -> bool:
    """A thread's first run fixes the size of its scheduler, and a run that asks for another fails.

    So a scheduler that is there is used as it is, and one that is made here is removed again.
    """
    threads = highs.getThreadSchedulerNumThreads()
    highs.setOptionValue("threads", threads or 1)
    with _deadline.holding_interrupts():
        status = highs.run()
        if not threads:
            highs.resetThreadScheduler(False)
    return bool(status == highspy.HighsStatus.kError)
