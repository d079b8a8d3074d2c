import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from opfrelax import InputError
from opfrelax.io.output import to_csv
from opfrelax.io.parsing.reading import read_table
from opfrelax.io.parsing.times import Calendar, read_times

PLAIN = "id,energy_kwh\n007,1.5\nMüller,1200.25\n"
FORMS = {
    "plain": PLAIN.encode(),
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "windows": PLAIN.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": "id;energy_kwh\n007;1,5\nMüller;1.200,25\n".encode(),
    "declared": "sep=;\nid;energy_kwh\n007;1,5\nMüller;1\u202f200,25\n".encode(),
    "tabs": PLAIN.replace(",", "\t").encode(),
    "quoted": '"id", "energy_kwh"\n"007", "1.5"\nMüller,"1,200.25"'.encode(),
    "headers": PLAIN.replace("id,energy_kwh", " ID , Energy (kWh)").encode(),
    "title": f"Depot requests,\nExported\n\n{PLAIN}".encode(),
    "empty rows": PLAIN.replace("\n", "\n,\n\n").encode(),
    "row numbers": ",id,energy_kwh,\n0,007,1.5,\n1,Müller,1200.25,\n".encode(),
}


def saved(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("required", [(), ("id", "energy_kwh")])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(tmp_path, form, required):
    table = read_table(saved(tmp_path, FORMS[form]), required=required)
    assert table.text("id") == ["007", "Müller"]
    assert table.numbers("energy_kwh").tolist() == [1.5, 1200.25]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,x\nk,1.234\n", [1.234]),
        ("a;x\nk;1,234\n", [1.234]),
        ("a;x\nk;1.234\nl;2,5\n", [1234, 2.5]),
        ("a;x\nk;1.234\nl;2.5\n", [1.234, 2.5]),
        ('a,x\n"1,2",1.234\n', [1.234]),
        ('a,x\n0.5,"1,234"\n', [1234]),
        ("a,x\nk,−1e3\n", [-1000]),
    ],
)
def test_decimal_marks(tmp_path, text, expected):
    assert read_table(saved(tmp_path, text)).numbers("x").tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;x\nk;1.234\n", "row 2, column 'x': '1.234' could be a decimal or thousands"),
        ('a,x\nk,"1,234"\n', "could be a decimal or thousands"),
        ("title\n\na,x\nk,1\nl,lots\n", "row 5, column 'x': 'lots' is not a number"),
        ("a,x\nk,\n", "row 2, column 'x': the cell holds no number"),
        ("a,x\nk,inf\n", "is not finite"),
        ("a,x\nk,1_000\n", "is not a number"),
        ("a,x\nk,1,5\n", "row 2 has more cells"),
        ('a,x\n"k,1\nl,2\n', "a quote is never closed"),
        ("x,a,x\n1,2,3\n", "appears 2 times"),
        ("a,y\n1,2\n", "no column 'x'; the columns are 'a', 'y'"),
        ("\n\n", "is empty"),
    ],
)
def test_refusals_name_the_place(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_table(saved(tmp_path, text), required=("a", "x")).numbers("x")


def test_text_survives_writing_and_reading(tmp_path):
    ids = ["=1+1", "-a", "'=b", "'c", "@d", "NA", "1e5", "x,y"]
    table = read_table(saved(tmp_path, to_csv(pd.DataFrame({"id": ids, "kw": 1}))))
    assert table.text("id") == ids


def test_dataframes_and_defaults():
    frame = pd.DataFrame({"Bus": [7.0, np.nan], "on": ["Yes", None], "n": ["2", 3]}, ["p", "q"])
    table = read_table(frame.rename_axis("id"), name="things")
    assert table.text("id") == ["p", "q"]
    assert table.text("bus", "") == ["7", ""]
    assert table.flags("on", False).tolist() == [True, False]
    assert table.numbers("n").tolist() == [2, 3]
    assert table.numbers("absent", 4).tolist() == [4, 4]
    with pytest.raises(InputError, match="things, row q, column 'n': '3' is above 2"):
        table.numbers("n", high=2)


def workbook(tmp_path, last=2.5):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    day = dt.datetime(2024, 2, 1, 20, 15)
    for row in (
        ["Title"],
        [],
        [None, "ID", "Time", "kW"],
        [None, 7, day, "1,5"],
        [],
        [None, "b", day, last],
    ):
        sheet.append(row)
    sheet["B4"].number_format = "000"
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_workbook(tmp_path):
    table = read_table(workbook(tmp_path), required=("id", "kw"))
    assert (table.text("id"), table.numbers("kw").tolist()) == (["007", "b"], [1.5, 2.5])
    assert read_times(table, ["time"], Calendar())[0][0] == pd.Timestamp("2024-02-01 20:15")
    with pytest.raises(InputError, match="sheet 'Data', row 6"):
        table.numbers("kw", high=2)
    with pytest.raises(InputError, match="no sheet 'x'; the sheets are Sheet, Data"):
        read_table(workbook(tmp_path), sheet="x")
    with pytest.raises(InputError, match="D6: the formula has no saved value"):
        read_table(workbook(tmp_path, "=1+1"), sheet="data")


def test_damaged_and_oversized_files(tmp_path, monkeypatch):
    path = workbook(tmp_path)
    monkeypatch.setattr("opfrelax.io.parsing.workbook.MOST_BYTES", 10**6)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2 * 10**6))
    with pytest.raises(InputError, match="unpacked, it is over the limit"):
        read_table(path)
    path.write_text(PLAIN)
    with pytest.raises(InputError, match="not a readable xlsx"):
        read_table(path)
    monkeypatch.setattr("opfrelax.io.parsing.rows.MOST_CELLS", 3)
    with pytest.raises(InputError, match="limit of 3 cells"):
        read_table(saved(tmp_path, PLAIN))
    with pytest.raises(InputError, match=r"absent\.csv: No such file"):
        read_table(tmp_path / "absent.csv")
