"""One setting of some devices that makes room for the customers, whatever they do."""

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.studies.levers import NUDGE, Levers
from opfrelax.studies.safety.operated import Operated

_TIMES_THE_LOAD = 100  # the largest total that is planned for
_MARGIN = 2e-3  # of a limit's size: what is left for the errors of a linear model


def levers_for_most_room(
    operated: Operated, levers: Levers, sizes: Array, direction: str | None
) -> Array | None:
    """The levers that make most room for the customers; None if nothing would move.

    They come from the flow with no moves, linearised with its taps held.
    """
    moves, none, y = operated.moves, 0 * sizes, 0 * levers.low
    try:
        rest = operated.at_rest(none, None, None)
    except ConvergenceError:
        return None

    def excess(y: Array, x: Array = none) -> Array | None:
        return operated.with_moves(levers.moves(y)).excess(x, rest)

    if not len(levers) or (here := excess(y)) is None:
        return None
    total, rise = _TIMES_THE_LOAD * moves.opf.ports.total_size * moves.opf.circuit.kva, 0 * here
    signs = {None: [0.0, 1.0], "import": [-1.0, 0.0], "both": [-0.5, 0.5]}[direction]
    for k, size in enumerate(sizes):
        nudged = np.where(np.arange(len(sizes)) == k, NUDGE * total * size, 0)
        if (moved := excess(y, nudged)) is not None:
            rise += np.outer(signs, (moved - here) / NUDGE).max(axis=0)
    margin = np.clip(-here, 0, _MARGIN) + _MARGIN * (here > 0)
    found = levers.best(y, here + margin, levers.slopes(excess, y, here), rise, 1.0)
    return found[0] if found and found[0].any() else None
