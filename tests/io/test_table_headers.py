"""A feeder's table under the headers that papers print."""

import pytest

import opfrelax as opf

ROWS = "\n1,2,0.4,0.2,800,500\n2,3,0.6,0.5,700,100\n"


def read(tmp_path, text, encoded="utf-8", **options):
    (path := tmp_path / "feeder.csv").write_bytes(text.encode(encoded))
    return opf.read(path, kv=11, **options)


@pytest.mark.parametrize(
    "header",
    [
        "From Bus,To Bus,Resistance (Ω),Reactance (ohms),Real Power (kW),Reactive Power (kVAr)",
        "Sending node,Receiving node,R (ohm),X (ohm),Active load (kW),Reactive load (kvar)",
        "fbus,tbus,r,x,Pd (kW),Qd (kvar)",
    ],
)
def test_long_headers(tmp_path, header):
    found, plain = read(tmp_path, header + ROWS), read(tmp_path, "from,to,r,x,p,q" + ROWS)
    assert (found.branches, found.loads) == (plain.branches, plain.loads)


def test_a_power_that_papers_and_matpower_give_in_different_units_is_asked_about(tmp_path):
    with pytest.raises(opf.InputError, match=r"unit of 'Pd' is in doubt.*'Pd \(MW\)'"):
        read(tmp_path, "fbus,tbus,r,x,Pd,Qd" + ROWS)


def test_an_assumed_encoding_is_noted_and_another_can_be_named(tmp_path):
    text = "from,to,r,x,p,q\nТЭЦ,Школа,0.4,0.2,80,50\n"
    assert any("read as Windows-1252" in note for note in read(tmp_path, text, "cp1251").notes)
    net = read(tmp_path, text, "cp1251", encoding="cp1251")
    assert [bus.name for bus in net.buses] == ["ТЭЦ", "Школа"]
    assert not any("1252" in note for note in net.notes)
    with pytest.raises(opf.InputError, match="unknown encoding"):
        read(tmp_path, text, encoding="runes")
