import numpy as np
import pytest

from opfrelax.ranges import magnitudes
from opfrelax.ranges.magnitudes import Magnitudes


@pytest.mark.parametrize("most_entries", [10_000, 3500, 150])
def test_magnitudes_bound_the_product_and_meet_it_where_like_rows_are_together(
    most_entries, monkeypatch
):
    monkeypatch.setattr(magnitudes, "MOST_ENTRIES", most_entries)
    random = np.random.default_rng(0)
    order, radius, matrix = random.permutation(97), random.random(97), np.empty((97, 97))
    matrix[order] = random.normal(size=(33, 97)).repeat(3, axis=0)[:97]
    bound, exact = Magnitudes(lambda own: matrix[:, own], order)(radius), abs(matrix) @ radius
    assert (bound >= exact).all()
    assert np.allclose(bound, exact, 1e-4) == (most_entries > 97**2 / 3)
