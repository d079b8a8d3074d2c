import numpy as np
import pytest
import scipy.sparse as sp

from opfrelax.circuit import factors


@pytest.mark.parametrize("in_place", [True, False])
@pytest.mark.parametrize("trans", "NTH")
def test_a_large_system_is_solved_either_way(trans, in_place, monkeypatch):
    if not in_place:
        monkeypatch.setattr(factors, "_add_product", lambda: None)
    rng, size = np.random.default_rng(0), factors._FEWEST_ROWS + 7
    # A tree with its rows shuffled, so that the factors have to permute them.
    child = np.arange(1, size)
    parent, own = rng.integers(child), np.arange(size)
    rows, cols = np.concatenate([[child, parent], [parent, child], [own, own]], axis=1)
    values = rng.normal(size=(len(rows), 2)) @ [1, 1j]
    matrix = sp.csr_array((values, (rng.permutation(size)[rows], cols)))
    applied = {"N": matrix, "T": matrix.T, "H": matrix.conj().T}[trans]
    solver = factors.Factors(matrix)
    for rhs in (rng.normal(size=size), rng.normal(size=(size, 3, 2)) @ [1, 1j]):
        given = rhs.copy()
        assert abs(applied @ solver.solve(rhs, trans) - given).max() < 1e-10
        assert np.array_equal(rhs, given)
