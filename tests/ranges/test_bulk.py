import numpy as np
import pytest
import scipy.sparse as sp

from opfrelax.ranges import bulk
from opfrelax.ranges.bulk import BulkFactors, Magnitudes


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


@pytest.mark.parametrize("most_entries", [10_000, 3500, 150])
def test_magnitudes_bound_the_product_and_meet_it_where_like_rows_are_together(
    most_entries, monkeypatch
):
    monkeypatch.setattr(bulk, "MOST_ENTRIES", most_entries)
    random = np.random.default_rng(0)
    order, radius, matrix = random.permutation(97), random.random(97), np.empty((97, 97))
    matrix[order] = random.normal(size=(33, 97)).repeat(3, axis=0)[:97]
    bound, exact = Magnitudes(lambda own: matrix[:, own], order)(radius), abs(matrix) @ radius
    assert (bound >= exact).all()
    assert np.allclose(bound, exact, 1e-4) == (most_entries > 97**2 / 3)
