"""Makes and runs HiGHS instances, within the deadline and beside the user's own."""

from contextlib import nullcontext
from typing import Any

import highspy

from opfrelax import _deadline
from opfrelax.errors import SolverFailed

_BRIEF = 30_000  # entries: a smaller linear program takes no time, and watching would slow it
_MOST_PIVOTS = 30  # for each row and column: beyond this, the simplex method is cycling


def instance(**options: object) -> highspy.Highs:
    """One that will hold integers must be given an option of the search, `mip_...`."""
    highs = highspy.Highs()
    for option, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(option, value)
    if any(option.startswith("mip_") for option in options):
        highs.cbMipInterrupt.subscribe(_stop_if_expired)
    return highs


def _stop_if_expired(event: Any) -> None:
    event.interrupt(_deadline.expired())


def run(highs: highspy.Highs) -> bool:
    """Solve, and say whether that found an optimum. After an error, try once without the basis."""
    if _deadline.expired():
        return False
    if highs.getNumNz() > _BRIEF and not highs.cbSimplexInterrupt.callbacks:
        highs.cbSimplexInterrupt.subscribe(_stop_if_expired)
    if not highs.cbMipInterrupt.callbacks:
        size = highs.getNumRow() + highs.getNumCol()
        highs.setOptionValue("simplex_iteration_limit", _MOST_PIVOTS * (size + 10))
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
    watched = highs.cbSimplexInterrupt.callbacks or highs.cbMipInterrupt.callbacks
    with _deadline.holding_interrupts() if watched else nullcontext():
        status = highs.run()
        if not threads:
            highs.resetThreadScheduler(False)
    return bool(status == highspy.HighsStatus.kError)
