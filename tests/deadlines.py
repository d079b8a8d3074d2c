"""Clocks that count how often they are asked, so that no test depends on the machine's speed."""

import math
import signal
from contextlib import contextmanager

from opfrelax import _deadline


@contextmanager
def _counting(at_each):
    asked = []

    def left():
        asked.append(None)
        return at_each(len(asked))

    with _deadline.following(left):
        yield asked


def expiring_after(asks):
    """The list that it gives grows by one each time that the clock is asked."""
    return _counting(lambda count: 1e6 if count <= asks else -1.0)


def ctrl_c_at(ask):
    def left(count):
        if count == ask:
            signal.raise_signal(signal.SIGINT)
        return math.inf

    return _counting(left)
