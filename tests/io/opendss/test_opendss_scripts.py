"""How scripts are found, decoded and run, and that running one leaves no trace."""

import os
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import opendssdirect
import pytest

import opfrelax as opf
from opfrelax.io.opendss import policy

CIRCUIT = "clear\nnew circuit.test basekv=12.47 bus1=head\n"
PARTS = """new line.trunk bus1=head bus2=a r1=0.3 x1=0.6 r0=0.7 x0=1.9 c1=10 c0=5 length=2
new load.café bus1=a kv=12.47 kw=900 kvar=300
"""
BASES = "set voltagebases=[12.47]\ncalcvoltagebases\n"
SCRIPT = CIRCUIT + PARTS + BASES


@pytest.fixture
def read(tmp_path):
    """Writes a master and other files into a folder with an awkward name, and reads the master."""
    folder = tmp_path / "réseau d'été (2) ! x=1"

    def write_and_read(master, others=()):
        for name, content in {"master.dss": master, **dict(others)}.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return opf.read(folder / "master.dss")

    return write_and_read


def components(net):
    return net.buses, net.sources, net.branches, net.loads, net.devices


@pytest.fixture
def plain(read):
    return components(read(SCRIPT))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_windows_encodings_and_line_ends(read, plain, encoding):
    def saved(text):
        return text.replace("\n", "\r\n").encode(encoding)

    net = read(saved(CIRCUIT + "redirect parts.dss\n" + BASES), {"parts.dss": saved(PARTS)})
    assert components(net) == plain
    assert net.loads[0].name == "load.café"


@pytest.mark.parametrize(
    "script",
    [
        SCRIPT + "/* new load.x bus1=a\nredirect nowhere.dss\n*/\n// redirect nowhere.dss\n\x1a",
        SCRIPT.replace("kvar=300", "kvar=300\0"),
        SCRIPT.replace("kw=900 kvar=300", "\n~ kw=900 ! it's (half\nmore kvar=300"),
        SCRIPT.replace("kw=900 kvar=300", "\nload.café.kw=900\nkvar=300"),
        SCRIPT.replace("new load", "New object=load").replace("calcvoltagebases", "CalcV"),
        "var @kw=(450 2 *) @bus=a\n" + SCRIPT.replace("900", "@KW").replace("1=a", "1=@bus.1.2.3"),
        SCRIPT.replace(" ", "\xa0"),
        SCRIPT + "solve ! the end (",
    ],
)
def test_ways_of_writing_the_same_script(read, plain, script):
    assert components(read(script)) == plain


@pytest.mark.parametrize(
    "redirect",
    [r'Redirect "SUB DIR\parts.DSS"', r"redir (.\sub dir\Parts)",
     "cd 'sub dir'\nredirect parts.dss", "set datapath=[Sub Dir]\nredirect parts.dss"],
)  # fmt: skip
def test_redirects_as_windows_spells_them(read, plain, redirect):
    files = {"Sub Dir/Parts.dss": r"redirect ..\REAL.dss", "real.dss": PARTS}
    assert components(read(f"{CIRCUIT}{redirect}\n{BASES}", files)) == plain


@pytest.mark.parametrize(("command", "x"), [("compile", 1), ("redirect", 2)])
def test_only_compile_stays_in_the_folder_of_its_file(read, command, x):
    files = {"sub/model.dss": SCRIPT, "sub/xy.csv": "a,1,5\n", "xy.csv": "a,2,5\n".encode("utf-16")}
    net = read(f"{command} sub/model.dss\nbuscoords XY.csv\n", files)
    assert [bus.xy for bus in net.buses] == [None, (x, 5)]


@pytest.mark.parametrize(
    "source",
    [r"yarray=(file=DATA\y.csv)", r'yarray=[file="data\XY.csv", col=2]', r"csvfile=data\xy.CSV",
     r"yarray=(dblfile=data\Y.dbl)"],
)  # fmt: skip
def test_data_files_as_windows_spells_them(read, source):
    files = {
        "Data/y.csv": "\ufeff0.5\r\n0.5\r\n",
        "Data/xy.csv": "0,0.5\n100,0.5\n",
        "Data/y.dbl": struct.pack("2d", 0.5, 0.5),
    }
    pv = f"""new xycurve.derate npts=2 xarray=[0 100] {source}
        new pvsystem.p bus1=a kv=12.47 kva=100 pmpp=100 p-tcurve=derate\n"""
    assert read(SCRIPT + pv, files).devices[0].kw == pytest.approx(50)


@pytest.mark.parametrize(
    "ending",
    [
        "set mode=yearly number=100000000\nsolve",
        "solve mode=daily stepsize=1h number=5",
        "set controlmode=time mode=duty",
        "solve mode=faultstudy",
        "set mode=harmonics\nsolve",
    ],
)
def test_other_modes_give_the_snapshot(read, plain, ending):
    shape = "new loadshape.s npts=2 interval=1 mult=[.1 .2]\nload.café.yearly=s daily=s duty=s\n"
    net = read(f"{SCRIPT}{shape}{ending}\n")
    assert components(net) == plain
    assert "snapshot" in net.notes[0]


def test_missing_voltage_bases_follow_the_transformers(read):
    net = read(f"""{CIRCUIT}{PARTS}
        new transformer.reg phases=1 buses=[a.1 r.1] kvs=[7.2 7.2] taps=[1 1.1]
        new transformer.t buses=[a b] conns=[delta wye] kvs=[12.47 0.48]
        new transformer.ct phases=1 windings=3 buses=[r.1 c.1.0 c.0.2] kvs=[7.2 .12 .12]
        new line.drop phases=2 bus1=c bus2=d
        new line.island bus1=e bus2=f
        """)
    bases = {bus.name: bus.kv for bus in net.buses}
    expected = dict.fromkeys(("head", "a", "r", "e", "f"), 12.47)
    assert bases == pytest.approx(expected | {"b": 0.48, "c": 0.12 * 3**0.5, "d": 0.12 * 3**0.5})
    assert "no voltage base" in net.notes[0]


def test_a_bus_added_after_the_bases_takes_its_neighbours(read):
    net = read(SCRIPT + "setkvbase bus=a kvll=13\nnew line.late bus1=a bus2=b\n")
    assert [bus.kv for bus in net.buses] == pytest.approx([12.47, 13, 13])


def test_a_circuit_that_opendss_cannot_solve_is_read_with_a_note(read):
    net = read(SCRIPT + "load.café.kw=90000 vminpu=0 vlowpu=0\n")
    assert net.loads[0].kw == 90000
    assert "did not converge" in net.notes[0]


def test_controls_that_hunt_are_noted(read):
    hunting = """new capacitor.c bus1=a kv=12.47 kvar=3000
        new capcontrol.c element=line.trunk terminal=2 capacitor=c type=voltage ptratio=60
        ~ on=120 off=120.1 deadtime=0
        solve\n"""
    assert "did not settle" in read(SCRIPT + hunting).notes[0]


def test_nothing_is_written_run_or_printed(read, plain, tmp_path, monkeypatch, capfd):
    scratch, marker = tmp_path / "scratch", tmp_path / "marker"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.chdir(tmp_path)
    noisy = f"""
        set editor=touch datapath={tmp_path}/out casename={tmp_path}/case
        set demandinterval=yes diverbose=yes log=yes recorder=yes querylog=yes tracecontrol=yes
        new energymeter.m line.trunk 1 action=zonedump
        new monitor.m line.trunk 1
        new loadshape.s npts=1 mult=[1] action=dblsave
        ~ act=sngsave
        new generator.g bus1=a debugtrace=yes enabled=no
        solve
        ? line.trunk.r1
        show voltages
        sh currents
        plot profile
        export voltages {marker}
        var @write=export
        @write currents {marker}
        save circuit dir={tmp_path}/saved
        dump debug
        help
        closedi
        doscmd touch {marker}
        """
    files = {"master.dss": SCRIPT + "redirect noisy.dss\n", "noisy.dss": noisy}
    before = set(tmp_path.rglob("*"))
    assert components(read(files["master.dss"], files)) == plain
    assert [path.name for path in set(tmp_path.rglob("*")) - before] == ["noisy.dss"]
    assert Path.cwd() == tmp_path
    assert capfd.readouterr() == ("", "")


def test_no_setting_reaches_the_next_read_or_the_callers_engine(read, plain):
    def callers_state():
        basic = opendssdirect.Basic
        opendssdirect.Text.Command("get defaultbasefrequency")
        return (
            opendssdirect.Text.Result(),
            opendssdirect.Circuit.Name(),
            (basic.DataPath(), basic.AllowChangeDir(), basic.AllowEditor(), basic.AllowForms()),
        )

    opendssdirect.Text.Commands(["clear", "new circuit.callers"])
    before = callers_state()
    european = read("set defaultbasefrequency=50\n" + SCRIPT + "set earthmodel=carson loadmult=2\n")
    assert european.branches[0].y_siemens[0][0] == pytest.approx(
        plain[2][0].y_siemens[0][0] * 5 / 6
    )
    assert components(read(SCRIPT)) == plain
    assert callers_state() == before


@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory in use from /proc")
def test_reads_free_their_memory(tmp_path):
    master = tmp_path / "master.dss"
    master.write_text(SCRIPT + "new loadshape.big npts=1000000 mult=(dblfile=big.dbl)\n", "utf-8")
    (tmp_path / "big.dbl").write_bytes(struct.pack("d", 1) * 10**6)
    code = """if True:
        import opfrelax, sys
        for _ in range(10):
            opfrelax.read(sys.argv[1])
            print(open("/proc/self/statm").read().split()[1])"""
    # Left to itself, glibc now and then keeps one freed buffer of this size for reuse.
    env = os.environ | {"MALLOC_MMAP_THRESHOLD_": "1000000"}
    command = [sys.executable, "-c", code, master]
    done = subprocess.run(command, capture_output=True, check=True, env=env)
    megabytes = [int(pages) * os.sysconf("SC_PAGESIZE") / 1e6 for pages in done.stdout.split()]
    assert megabytes[-1] - megabytes[2] < 8  # the size of one load shape


@pytest.mark.parametrize(
    ("included", "message"),
    [
        ("\nnew load.x bus1=a colour=red\n", r"line 2: .*colour"),
        ("new line.x bus1=a bus2=b linecode=absent\n", r"line 1: .*absent"),
        ("new load.x bus1=a kw=lots\n", r"line 1: .*lots"),
        ("new widget.x\n", r"line 1: .*widget"),
        ("frobnicate\n", r"line 1: 'frobnicate' is not an OpenDSS command"),
        ("new\n", r"line 1: 'new' needs an element"),
        ("redirect absent.dss\n", r"line 1: cannot find 'absent\.dss'"),
        (r"redirect C:\Users\me\x.dss", r"line 1: .*relative to the script"),
        ("new loadshape.s npts=2 mult=(file=absent.csv)\n", r"line 1: cannot find 'absent\.csv'"),
        ("redirect MASTER.dss\n", r"line 1: .*cycle: master\.dss -> part\.dss -> master\.dss"),
        ("new line.x bus1=a bus2=b rmatrix=[1 | 0.2", r"line 1: .*cut off"),
        ("new load.x bus1=a kw=", r"line 1: .*cut off"),
        ("new generator.g bus1=a usermodel=mine.dll\n", r"line 1: .*libraries are not loaded"),
        ("new generator.g bus1=a\n~ userm=mine.dll\n", r"line 2: .*libraries are not loaded"),
        ("new generator.g bus1=a d=1 mine.dll\n", r"line 1: .*libraries are not loaded"),
        ("new storage.s bus1=a\nstorage.s.dynadll=x\n", r"line 2: .*libraries are not loaded"),
        ("new transformer.t windings=1\n", r"line 1: windings must be from 2"),
        ("new energymeter.m\nsolve\n", r"line 2: energymeter\.m does not name"),
        ("new monitor.m\ncalcv\n", r"line 2: monitor\.m does not name"),
        ("distribute kw=100\n", r"line 1: 'distribute' is not run"),
        (bytes(range(256)) * 2 + bytes(100), r"not a text file"),
    ],
)
def test_errors_name_the_file_the_line_and_the_cause(read, included, message):
    with pytest.raises(opf.InputError, match=rf"master\.dss: .*part\.dss, {message}"):
        read(SCRIPT + "redirect part.dss\n", {"part.dss": included})


@pytest.mark.parametrize(
    ("master", "message"),
    [("", "no circuit"), ("! a comment\n", "no circuit"), (PARTS, "line 1: .*circuit")],
)
def test_a_file_that_is_no_master(read, master, message):
    with pytest.raises(opf.InputError, match=rf"master\.dss: {message}"):
        read(master)


def test_a_file_over_the_size_limit_is_refused_unread(tmp_path):
    path = tmp_path / "huge.dss"
    path.touch()
    os.truncate(path, policy.MOST_BYTES + 1)
    with pytest.raises(opf.InputError, match="larger than the limit of 100 MB"):
        opf.read(path)


def test_the_size_limit_counts_every_redirect(read, monkeypatch):
    monkeypatch.setattr(policy, "MOST_BYTES", 2000)
    with pytest.raises(opf.InputError, match="larger than the limit"):
        read(SCRIPT + "redirect pad.dss\n" * 3, {"pad.dss": "!" * 900})
