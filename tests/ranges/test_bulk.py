import numpy as np
import pytest
import scipy.sparse as sp

from opfrelax.ranges.bulk import BulkFactors


@pytest.mark.parametrize("unit", [1, 1 + 0.5j])
@pytest.mark.parametrize("trans", ["N", "T"])
def test_many_right_hand_sides_give_the_dense_answer(unit, trans):
    random, size = np.random.default_rng(0), 300
    child = np.arange(1, size)
    tree = sp.coo_array(
        (random.normal(size=size - 1), (child, random.integers(child))), (size,) * 2
    )
    matrix = (3 * sp.eye_array(size) + unit * tree + tree.T / 2).tocsr()[random.permutation(size)]
    given, dense = random.normal(size=(size, 500)) * unit, matrix.toarray()
    expected = np.linalg.solve(dense.T if trans == "T" else dense, given)
    factors = BulkFactors(matrix)
    for columns in (0, slice(3), slice(None)):  # SuperLU takes the first two
        solved = factors.solve(given[:, columns], trans)
        np.testing.assert_allclose(solved, expected[:, columns], atol=1e-11)
