import signal
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest
from deadlines import ctrl_c_at, expiring_after

from opfrelax.errors import SolverFailed
from opfrelax.ranges.polytope import Polytope

COST = np.linspace(-1, 2, 100)


def polytope():
    random, ones = np.random.default_rng(3), np.ones(len(COST))
    made = Polytope(np.array([-ones, ones]), ones)
    made.add(random.normal(size=(400, len(COST))), -np.ones(400), np.ones(400))
    return made


def users_own_run(threads):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", threads)
    highs.addVars(1, np.zeros(1), np.ones(1))
    return highs.run() == highspy.HighsStatus.kOk


@pytest.mark.parametrize("user_goes_first", [True, False])
def test_our_programs_and_a_users_with_more_threads_both_run(user_goes_first):
    def both():
        first = not user_goes_first or users_own_run(3)
        return first and polytope().minimise(COST) is not None and users_own_run(3)

    with ThreadPoolExecutor(1) as thread:  # each thread has its own scheduler
        assert thread.submit(both).result()


def test_an_error_of_highs_is_raised(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", lambda _: highspy.HighsStatus.kError)
    with pytest.raises(SolverFailed, match="HiGHS failed"):
        polytope().minimise(COST)


def test_a_program_stops_at_the_deadline_and_can_be_taken_up_again():
    stopped = polytope()
    with expiring_after(1):
        assert stopped.minimise(COST) is None
        assert not stopped.is_empty()
    assert stopped.minimise(COST).x == pytest.approx(polytope().minimise(COST).x)


def test_ctrl_c_stops_a_program_and_leaves_the_handler_as_it_was():
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt), ctrl_c_at(2) as asked:
        polytope().minimise(COST)
    assert len(asked) == 2
    assert signal.getsignal(signal.SIGINT) is handler
