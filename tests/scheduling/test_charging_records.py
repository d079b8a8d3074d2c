"""Tables as operators and utilities export them."""

import json

import pandas as pd
import pytest
from click.testing import CliRunner

import opfrelax as opf
from opfrelax.cli.main import main

BASE = "time,kw\n2024-05-20 18:00,8\n2024-05-20 19:00,2\n2024-05-20 20:00,5\n"
HEAD = "id,arrival,departure,energy_kwh,max_kw\n"
VAN = "van,2024-05-20 18:00,2024-05-20 21:00,6,11\n"
FLAT = [0, 4.5, 1.5]


@pytest.fixture
def schedule(tmp_path):
    def run(requests=HEAD + VAN, base=BASE, suffix="csv", **options):
        (asked := tmp_path / f"asked.{suffix}").write_text(requests)
        (load := tmp_path / "load.csv").write_text(base or "")
        return opf.schedule(asked, base and load, **options)

    return run


def charging(result):
    return pytest.approx(result.slots.charging_kw.tolist(), abs=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "Start,End,Energy (kWh)\n2024-05-20 18:00,2024-05-20 21:00,6\n",
        "Report\n\nStation Name,Start Date,Start Time Zone,End Date,Transaction Date,Energy (kWh)\n"
        "Depot 1,5/20/2024 18:00,PDT,5/20/2024 21:00,5/20/2024 21:02,6\n",
        "Start_Date___Time,End_Date___Time,Energy__kWh_,ObjectId\n"
        "2024/05/20 18:00:00,2024/05/20 21:00:00,6,1\n",
        "CP ID,Start Date,Start Time,End Date,End Time,Total kWh\n"
        "7,20/05/2024,18:00,2024-05-20T00:00:00,9:00 PM,6\n",
        "Session ID;Plug-in time;Unplug time;Energy delivered (Wh);Max power (W)\n"
        "9;20.05.2024 18:00;20.05.2024 21:00;6000;11000\nTotal;;;6000;\n",
    ],
)
def test_usual_headers_and_units(schedule, text):
    result = schedule(text, default_kw=11)
    assert charging(result) == FLAT
    assert any("gives arrival" in note for note in result.notes)


def test_a_header_that_says_utc_is_believed(schedule):
    text = (
        "TransactionId,UTCTransactionStart,UTCTransactionStop,ConnectedTime,TotalEnergy,MaxPower\n"
        "1,2024-05-20 16:00:00,2024-05-20 19:00:00,3.0,6,4\n"
    )
    assert charging(schedule(text, timezone="Europe/Amsterdam")) == [0, 4, 2]
    with pytest.raises(opf.InputError, match="give the time zone"):
        schedule(text)


def test_sessions_in_json(schedule):
    session = {
        "sessionID": "1_2_3",
        "connectionTime": "Tue, 21 May 2024 01:00:00 GMT",
        "disconnectTime": "Tue, 21 May 2024 04:00:00 GMT",
        "doneChargingTime": None,
        "kWhDelivered": 6.0,
        "userInputs": [{"kWhRequested": 20}],
    }
    text = json.dumps({"_meta": {"site": "yard"}, "_items": [session]})
    options = {"suffix": "json", "default_kw": 7, "timezone": "America/Los_Angeles"}
    assert schedule(text, **options).rates["1_2_3"].tolist() == pytest.approx(FLAT, abs=1e-4)
    with pytest.raises(opf.InputError, match=r"asked\.json: line 1: not valid JSON, or cut off"):
        schedule(text[:-2], **options)


def test_what_is_missing_or_in_doubt_is_asked_for(schedule):
    text = "In,End,Energy\n2024-05-20 18:00,2024-05-20 21:00,6000\n"
    columns = {}
    for cause, answer in [
        ("no column 'arrival'.*--column", {"arrival": "In"}),
        ("'Energy': its unit is in doubt", {"energy_wh": "Energy"}),
        ("no column 'max_kw'.*default_kw", {}),
    ]:
        with pytest.raises(opf.InputError, match=cause):
            schedule(text, columns=columns)
        columns |= answer
    assert charging(schedule(text, columns=columns, default_kw=11)) == FLAT
    for slip, cause in [({"arival": "In"}, "is not one of"), ({"bus": "At"}, "no table has")]:
        with pytest.raises(opf.InputError, match=cause):
            schedule(columns=slip)


def test_bad_rows_are_skipped_and_counted(schedule):
    rows = [
        "open,2024-05-20 18:00,,3,7",
        "open too,2024-05-20 18:00,,3,7",
        "backwards,2024-05-20 20:00,2024-05-20 19:00,3,7",
        "words,2024-05-20 18:00,2024-05-20 21:00,some,7",
        "june,2024-06-20 18:00,2024-06-20 21:00,3,7",
    ]
    text = HEAD + VAN + "\n".join(rows)
    result = schedule(text, partial=True)
    assert list(result.requests.index) == ["van"]
    said = ["2 rows of the requests are skipped: row 3", "before the arrival", "'some'", "'june'"]
    assert [words in note for words, note in zip(said, result.notes, strict=True)] == [True] * 4
    with pytest.raises(opf.InputError, match="row 3, column 'departure'"):
        schedule(text)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("x,05/06/2024 18:00,05/06/2024 19:00,1,7", "could be swapped"),
        ('x,2024-05-20 18:00,2024-05-20 21:00,"1,250",7', "decimal or thousands"),
        ("x,2024-05-20 18:00Z,2024-05-20 21:00Z,1,7", "no UTC offset"),
    ],
)
def test_what_could_be_read_two_ways_is_never_skipped(schedule, row, cause):
    with pytest.raises(opf.InputError, match=cause):
        schedule(HEAD + VAN + row, partial=True)


def hours(header, *cells):
    return "\n".join([header, *(f"2024-05-20 {18 + k}:00,{c}" for k, c in enumerate(cells))])


def test_base_loads_in_other_units(schedule):
    assert charging(schedule(base=hours("Timestamp,Demand (MW)", ".008", ".002", ".005"))) == FLAT
    assert charging(schedule(base=hours("time,kw,target", "8,14", "2,2", "5,5"))) == [6, 0, 0]
    priced = hours("time,kw,Price (GBP/MWh)", "8,300", "2,100", "5,200")
    assert schedule(base=priced, objective="cost").objective == pytest.approx(2.4 + 0.8 + 1)
    metered = "Date,Time,Usage (kWh)\n" + "".join(
        f"2024-05-20,{18 + k // 2}:{k % 2 * 3}0,{kwh}\n" for k, kwh in enumerate([4, 4, 1, 1, 2, 3])
    )
    assert schedule(base=metered).slots.base_kw.tolist() == [8, 8, 2, 2, 4, 6]


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("time,Load,price", "'Load': its unit is in doubt"),
        ("time,MW,price", "'price': its unit is in doubt"),
        ("time,Verbrauch,price", "no column 'kw'"),
    ],
)
def test_a_base_load_is_never_guessed(schedule, header, cause):
    with pytest.raises(opf.InputError, match=cause):
        schedule(base=hours(header, "1,1", "2,2", "3,3"))


def test_without_a_base_load_the_slots_cover_the_requests(schedule):
    result = schedule(HEAD + VAN.replace("18:00", "18:10"), None, slot_minutes=30)
    assert result.slots.index[0] == pd.Timestamp("2024-05-20 18:00")
    assert charging(result) == [2] * 6
    prices = hours("time,price", 3, 1, 2)
    assert charging(schedule(base=prices, objective="cost")) == [0, 6, 0]


def test_a_row_of_totals_is_no_battery(schedule):
    table = pd.DataFrame({"name": ["a", "b", "Total"], "kw": [1, 2, 3], "kwh": [4, 5, 9]})
    assert set(schedule(batteries=table).batteries.battery) == {"a", "b"}


def test_the_command_takes_a_mapping_a_rate_and_an_encoding(tmp_path):
    text = "id,Въезд,End,kWh (всего)\nфургон,2024-05-20 18:00,2024-05-20 19:00,6\n"
    (path := tmp_path / "asked.csv").write_bytes(text.encode("cp1251"))
    flags = ["--column", "arrival=Въезд", "--column", "energy_kwh=kWh (всего)", "--default-kw", "9"]
    done = CliRunner().invoke(main, ["schedule", str(path), *flags, "--encoding=cp1251", "--json"])
    assert json.loads(done.stdout)["rates"] == {"фургон": pytest.approx([6] * 4)}


@pytest.mark.parametrize(
    ("header", "rate"),
    [
        *((h, 4000) for h in ("Cap (W)", "Cap [w]", "cap_w", "CapW", "11 kW post (W)", "Cap/VA")),
        *((h, 0.004) for h in ("Cap in MW", "capMW")),
        *((h, 4) for h in ("Cap", "Cap (kW)", "Post A", "Flow", "Cap of 3.7MW site")),
    ],
)
def test_the_unit_of_a_mapped_header_counts(schedule, header, rate):
    text = HEAD.replace("max_kw", header) + VAN.replace(",11", f",{rate}")
    assert charging(schedule(text, columns={"max_kw": header})) == [0, 4, 2]


@pytest.mark.parametrize(("name", "header"), [("kw", "Meter (Wh)"), ("kwh", "Meter [W]")])
def test_a_mapped_load_is_power_or_energy_as_its_header_says(schedule, name, header):
    base = f"time,{header}\n2024-05-20 18:00,3000\n2024-05-20 19:30,6000\n"
    kw = schedule(base=base, columns={name: header}).slots.base_kw.tolist()
    assert kw == pytest.approx([2, 4] if name == "kw" else [3, 6])


@pytest.mark.parametrize(
    ("name", "header", "words"),
    [
        ("max_kw", "Cap (A)", "cannot give max_kw"),
        ("max_kw", "Cap (kWh)", "cannot give max_kw"),
        ("max_w", "Cap (MW)", "another unit"),
    ],
)
def test_a_mapped_header_in_a_unit_that_does_not_fit_is_refused(schedule, name, header, words):
    with pytest.raises(opf.InputError, match=words):
        schedule(HEAD.replace("max_kw", header) + VAN, columns={name: header})


@pytest.mark.parametrize(
    ("header", "columns"),
    [("Spot [EUR/MWh]", None), ("Börse in €/MWh", {"price": "Börse in €/MWh"})],
)
@pytest.mark.parametrize(
    ("title", "form"),
    [
        ("time", "2024-05-20 {0}:00"),
        ("MTU (CET/CEST)", "20.05.2024 {0}:00 - 20.05.2024 {1}:00"),
        ("MTU", "20/05/2024 {0}:00:00 (CEST) - 20/05/2024 {1}:00:00 (CEST)"),
        ("Period", "2024-05-20T{0}:00/2024-05-20T{1}:00"),
        ("Date,Time", "20.05.2024,{0}:00-{1}:00"),
    ],
)
def test_prices_alone_are_a_base_load_of_zero(schedule, header, columns, title, form):
    rows = [f"{form.format(h, h + 1)},{p},EUR,,9\n" for h, p in ((18, 90), (19, 50), (20, 70))]
    base = f"{title},{header},Currency,BZN|DE-LU,Intraday (EUR/MWh)\n" + "".join(rows)
    result = schedule(base=base, objective="cost", columns=columns)
    assert charging(result) == [0, 6, 0] and result.objective == pytest.approx(0.3)


@pytest.mark.parametrize("cell", ["8", "-0.5", "8 kW"])
def test_a_column_that_could_be_the_load_is_not_passed_over(schedule, cell):
    base = f"time,price,Site\n2024-05-20 18:00,1,{cell}\n2024-05-20 19:00,2,{cell}\n"
    with pytest.raises(opf.InputError, match="no column 'kw'"):
        schedule(base=base, objective="cost")


@pytest.mark.parametrize("start", ["21:00", "22:00", "22:30", "23:00"])
@pytest.mark.parametrize("minutes", [45, 60, 90, 120, -120])
def test_slots_stay_even_over_the_night_that_the_clocks_go_back(start, minutes):
    first, step = f"2024-10-26 {start}", f"{abs(minutes)}min"
    times = pd.date_range(first, periods=9, freq=step, tz="Europe/Berlin")
    clock = times.strftime("%Y-%m-%d %H:%M")[:: 1 if minutes > 0 else -1]
    day, store = pd.DataFrame({"time": clock, "kw": 1}), opf.Battery("store", kw=1, kwh=1)
    result = opf.schedule(None, day, batteries=[store], timezone="Europe/Berlin")
    assert result.total_kw.index.tolist() == times.tolist()
