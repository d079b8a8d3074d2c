"""What a file or the user locks stays as it is, and load that is cut off is reported."""

import json

import dss_engine
import pytest
from click.testing import CliRunner

import opfrelax as opf
from opfrelax.cli.main import main

RING = """
new circuit.ring basekv=20 bus1=s
new transformer.reg buses=[s head] kvs=[20 20] kvas=[8000 8000] xhl=0.5 numtaps=4
new line.north bus1=head bus2=n length=2 units=km
new line.south bus1=head bus2=m length=1 units=km
new line.link bus1=n bus2=m length=4 units=km
new load.n bus1=n kv=20 kw=700 vmaxpu=1.2
new load.m bus1=m kv=20 kw=900 vmaxpu=1.2
set voltagebases=[20]
calcv
"""
OUTAGE = "open line.link 1\ndisable line.south\n"
REGULATOR = "open line.link 1\nnew regcontrol.r transformer=reg winding=2 ptratio=96 band=4 "


@pytest.fixture
def ring(tmp_path):
    def write(more):
        (path := tmp_path / "ring.dss").write_text(RING + more)
        return path

    return write


def as_json(script):
    """The command reads a script in a process of its own, which is slow to start."""
    opf.write(opf.read(script), path := script.with_suffix(".json"))
    return str(path)


def moved(result):
    return set(result.changes.name)


def test_a_line_that_is_locked_out_is_fed_around(ring):
    expected = dss_engine.solve(ring("disable line.south")).loss_kw
    path = ring(OUTAGE)
    assert moved(opf.solve(path, discrete="switches")) == {"line.south"}
    result = opf.solve(path, discrete="switches", locked="line.south")
    assert (moved(result), result.unserved_kw) == ({"line.link"}, 0)
    assert result.loss_kw == pytest.approx(expected, rel=1e-6)
    flags = [as_json(path), "--discrete", "switches", "--locked", "line.south", "--json"]
    solved = json.loads(CliRunner().invoke(main, ["solve", *flags]).stdout)
    [row] = json.loads(CliRunner().invoke(main, ["study", *flags, "--workers", "1"]).stdout)["rows"]
    assert [solved["loss_kw"], row["loss_kw"]] == pytest.approx([expected] * 2, rel=1e-6)


@pytest.mark.parametrize(("lock", "changes"), [("no", {"line.south", "line.link"}), ("yes", set())])
@pytest.mark.parametrize("line", ["south", "link"])
def test_a_switch_control_locks_its_line_open_or_closed(line, lock, changes, ring):
    state = "open" if line == "south" else "closed"
    control = f"new swtcontrol.s switchedobj=line.{line} state={state} lock={lock}"
    path = ring(f"open line.south 1\n{control}")
    result = opf.solve(path, discrete="switches", locked=["line.north"])
    assert moved(result) == changes
    assert any(f"from moving line.{line}" in note for note in result.notes) == (lock == "yes")


def test_a_fixed_or_locked_tap_stays(ring):
    path = ring(REGULATOR)
    assert moved(opf.solve(path, discrete="taps")) == {"transformer.reg"}
    assert not moved(opf.solve(path, discrete="taps", locked="transformer.reg"))
    assert not moved(opf.solve(ring(REGULATOR + "maxtapchange=0"), discrete="taps"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"locked": "line.east"}, "has none named 'line.east'"),
        ({"locked": "line.link", "discrete": "line.link"}, "'line.link' is locked"),
    ],
)
def test_a_lock_that_cannot_be_meant_is_refused(options, message, ring):
    with pytest.raises(opf.InputError, match=message):
        opf.solve(ring(OUTAGE), **options)


@pytest.mark.parametrize(("outage", "kw"), [(OUTAGE, 900), ("open line.link 1", 0)])
@pytest.mark.parametrize("command", ["solve", "powerflow"])
def test_unserved_load_is_a_field_and_a_headline(command, outage, kw, ring):
    path = as_json(ring(outage))

    def run(*flags):
        return CliRunner().invoke(main, [command, path, *flags]).stdout

    assert json.loads(run("--json"))["unserved_kw"] == pytest.approx(kw)
    first_lines = [line.split()[:2] for line in run().splitlines()[:3]]
    assert (["Unserved", "900"] in first_lines) == bool(kw)


@pytest.mark.parametrize("name", ["Line.South", "south"])
def test_a_lock_takes_a_name_as_opendss_users_write_it(ring, name):
    with pytest.raises(opf.InputError, match=r"'line\.south' is locked"):
        opf.solve(ring(""), discrete=["line.south"], locked=name)
