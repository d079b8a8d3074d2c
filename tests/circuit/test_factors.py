import numpy as np
import pytest
import scipy.sparse as sp

from opfrelax.circuit import factors


@pytest.mark.parametrize("in_place", [True, False])
@pytest.mark.parametrize("trans", "NTH")
@pytest.mark.parametrize("parts", [[1, 1j], [1, 0]], ids=["complex", "real"])
def test_a_large_system_is_solved_either_way(parts, trans, in_place, monkeypatch):
    if not in_place:
        monkeypatch.setattr(factors, "_add_product", lambda: None)
    rng, size = np.random.default_rng(0), factors._FEWEST_ENTRIES + 7
    # A tree with its rows shuffled, so that the factors have to permute them.
    child = np.arange(1, size)
    parent, own = rng.integers(child), np.arange(size)
    rows, cols = np.concatenate([[child, parent], [parent, child], [own, own]], axis=1)
    values = rng.normal(size=(len(rows), 2)) @ parts
    matrix = sp.csr_array((values, (rng.permutation(size)[rows], cols)))
    applied = {"N": matrix, "T": matrix.T, "H": matrix.conj().T}[trans]
    solver = factors.Factors(matrix)
    many = rng.normal(size=(size, 150, 2)) @ parts
    for rhs in (rng.normal(size=size), many[:, :1], many[:, :3], many, np.asfortranarray(many)):
        given = rhs.copy()
        assert abs(applied @ solver.solve(rhs, trans) - given).max() < 1e-10
        assert np.array_equal(rhs, given)


def test_the_installed_scipy_substitutes_in_place():
    assert factors._add_product() is not None


def test_a_matrix_that_its_pattern_makes_singular_is_refused_without_a_crash():
    rng = np.random.default_rng(0)
    for size in rng.integers(6, 40, 200):
        matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 3 / size)
        matrix[:3, 2:] = 0  # three rows in two columns
        with pytest.raises(RuntimeError, match="singular"):
            factors.Factors(sp.csr_array(matrix[rng.permutation(size)]))
