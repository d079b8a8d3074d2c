import pandas as pd
import pytest

from opfrelax import InputError
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.times import Calendar, read_times


def times(cells, ordered=False, **calendar):
    table = Table.of(pd.DataFrame({"t": cells}))
    return [str(t) for t in read_times(table, ["t"], Calendar(**calendar), ordered=ordered)[0]]


@pytest.mark.parametrize(
    "text",
    [
        "2024-02-13T20:00:00.000",
        "2024/2/13 20:00",
        "20240213T2000",
        "13.02.2024 20:00",
        "13.2.24 20.00",
        "2/13/2024 8:00 PM",
        "Tue, 13 Feb 2024 8pm",
        "February 13th, 2024 at 8:00 p.m.",
        "13-Feb-24 20:00:00",
    ],
)
def test_spellings_of_a_time(text):
    assert times([text]) == ["2024-02-13 20:00:00"]


def test_day_and_month():
    with pytest.raises(InputError, match=r"'01/02/2024' is ambiguous.*--day-first"):
        times(["01/02/2024"])
    assert times(["01/02/2024"], day_first=True) == ["2024-02-01 00:00:00"]
    assert times(["01/02/2024"], day_first=False) == ["2024-01-02 00:00:00"]
    assert times(["01/02/2024 24:00", "31/01/2024"])[0] == "2024-02-02 00:00:00"
    with pytest.raises(InputError, match="some dates have the day first and some the month"):
        times(["13/01/2024", "01/13/2024"])


@pytest.mark.parametrize(
    "text", ["20:00", "45335.8", "2024-02-30 10:00", "2024-02-13 25:00", "", "0001-01-01"]
)
def test_what_is_not_a_time(text):
    with pytest.raises(InputError, match="row 0, column 't'"):
        times([text])


def test_daylight_saving():
    berlin, twice = {"timezone": "Europe/Berlin"}, ["2024-10-27 02:00", "2024-10-27 02:30"]
    offsets = [t[-6:] for t in times(twice * 2, ordered=True, **berlin)]
    assert offsets == ["+02:00", "+02:00", "+01:00", "+01:00"]
    assert times(["2024-10-27 01:30Z"], **berlin) == ["2024-10-27 02:30:00+01:00"]
    with pytest.raises(InputError, match="happens twice"):
        times(twice, **berlin)
    with pytest.raises(InputError, match="the clocks skip it"):
        times(["2024-03-31 02:30"], **berlin)
    with pytest.raises(InputError, match="no UTC offset, though others do"):
        times(["2024-03-31 02:30", "2024-03-31 02:30+01:00"])
    with pytest.raises(InputError, match="unknown time zone"):
        Calendar("Europe/Nowhere")
