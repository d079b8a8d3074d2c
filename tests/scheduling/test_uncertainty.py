import numpy as np
import pandas as pd
import pytest
from test_scheduling import hourly, request

import opfrelax as opf

LOAD = hourly([9, 6, 3, 2, 4, 7]).set_index("time").kw
ASKED = pd.concat([request(k, 6, 12, 99, id=f"ev{k}") for k in range(3)])


def test_with_exact_forecasts_and_even_arrivals_every_controller_is_the_schedule():
    forecasts = opf.uncertainty.martingale_forecasts(LOAD, 0)
    totals = opf.uncertainty.compare_controllers(ASKED, forecasts)
    assert list(totals) == ["offline", "static", "known-arrivals", "real-time"]
    for control in totals:
        np.testing.assert_allclose(totals[control], opf.schedule(ASKED, LOAD).total_kw, rtol=1e-4)


def test_static_control_passes_the_forecast_error_on():
    forecasts = opf.uncertainty.filtered_forecasts(LOAD, [1, 0.5], 0.3, seed=4)
    totals = opf.uncertainty.compare_controllers(ASKED, forecasts)
    planned = opf.schedule(ASKED, LOAD).slots.charging_kw
    np.testing.assert_allclose(totals["static"], forecasts.iloc[-1] + planned, rtol=1e-5)
    assert totals["offline"].var() < totals["real-time"].var() < totals["static"].var()


def test_the_variance_of_white_noise_about_its_own_mean():
    assert opf.uncertainty.expected_variance(10, [1], 2)["static"] == pytest.approx(4 * 9 / 10)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda u: u.martingale_forecasts([1, 2], 1), "Series"),
        (lambda u: u.filtered_forecasts(LOAD, [np.nan], 1), "finite"),
        (lambda u: u.compare_controllers(ASKED, LOAD.to_frame()), "one more row"),
        (lambda u: u.compare_controllers(ASKED, u.martingale_forecasts(LOAD, 1), [1]), "6 energ"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(opf.InputError, match=cause):
        call(opf.uncertainty)
