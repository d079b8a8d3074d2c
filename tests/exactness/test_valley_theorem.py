import cvxpy as cp
import numpy as np
import pytest

from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.valley import fill_valley


@pytest.mark.parametrize("seed", range(2))
def test_theorem_2_1(seed):
    """The flattest load is also the least of any other strictly convex cost."""
    random = np.random.default_rng(seed)
    base, start, energy = random.uniform(0, 3, 8), random.integers(0, 4, 3), random.uniform(1, 4, 3)
    flattest = base + fill_valley(base, Fleet.of(start, start + 5, energy, 1.0)).rates.sum(axis=1)
    slot, rates = np.arange(8)[:, None], cp.Variable((8, 3), nonneg=True)
    limits = [rates <= 1.0 * ((start <= slot) & (slot < start + 5)), rates.sum(axis=0) == energy]
    total = base + rates.sum(axis=1)
    cp.Problem(cp.Minimize(cp.sum(cp.exp(total))), limits).solve("CLARABEL")
    assert total.value == pytest.approx(flattest, abs=5e-3)
