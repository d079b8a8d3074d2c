"""The OpenDSS engine runs in a child process, whose crash is an error that names the file."""

import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from click.testing import CliRunner

import opfrelax as opf
from opfrelax.cli import solve
from opfrelax.cli.main import main
from opfrelax.io import engine_process, files

MODEL = """
new circuit.lane basekv=11
new line.a bus1=sourcebus bus2=b length=3
new load.d bus1=b kv=11 kw=700 kvar=250
"""


@pytest.fixture
def models(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_READ", "crashing:read")
    monkeypatch.setattr(engine_process, "_LOADS_THE_ENGINE", "crashing")  # a quicker start
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def write(*names):
        for name in names:
            (tmp_path / f"{name}.dss").write_text(MODEL)
        return [str(tmp_path / f"{name}.dss") for name in names]

    yield write
    assert not list(tmp_path.glob("opfrelax-*"))


def test_one_child_reads_every_model_as_this_process_would(models, tmp_path):
    first, broken, second = models("real", "real_but_broken", "real_too")
    Path(broken).write_text(MODEL + "new line.b colour=red")
    with pytest.raises(opf.InputError) as refusal:
        opf.read(broken)
    one, bundled, error, two = files.read_each([first, "sce47", broken, Path(second)])
    assert one == two == opf.read(first) and bundled == opf.read("sce47")
    assert str(error) == str(refusal.value)
    [reader] = set((tmp_path / "readers").read_text().split())
    assert int(reader) != os.getpid()


@pytest.mark.parametrize(
    "command", ["solve", "powerflow", "certify", "convert", "schedule --example --network", "study"]
)
def test_each_command_names_the_file(models, command, tmp_path):
    rest = [str(tmp_path / "net.json")] * (command == "convert")
    arguments = [*command.split(), *models("crash"), *rest]
    outcome = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert outcome.exit_code == 2
    assert "crash.dss: the OpenDSS engine crashed on this model" in outcome.stderr


def test_a_crash_while_writing_set_points_leaves_no_files(models, monkeypatch, tmp_path):
    monkeypatch.setattr(solve, "_SCRIPT", "crashing:die")
    outcome = CliRunner().invoke(main, ["solve", *models("fine"), "--out", str(tmp_path / "out")])
    assert outcome.exit_code == 2 and "fine.dss: the OpenDSS engine crashed" in outcome.stderr
    assert not (tmp_path / "out").exists()


def test_a_crash_at_exit_fails_only_its_own_rows(models):
    table = opf.study(models("fine", "late"), load_scale=[0.5, 1], workers=1)
    assert list(table.status == "failed") == [False, False, True, True]
    assert "late.dss: the OpenDSS engine crashed" in table.message[2]


@pytest.mark.parametrize("culprit", ["poison", "garble"])
def test_a_file_is_not_blamed_for_what_an_earlier_one_did(models, culprit):
    assert [type(net) for net in files.read_each(models(culprit, "fine"))] == [opf.Network] * 2


def test_a_child_that_cannot_start_says_why(models, monkeypatch):
    monkeypatch.setattr(engine_process, "_SERVE", "import no_such_engine")
    with pytest.raises(opf.InputError, match=r"fine.dss: cannot run .*no_such_engine"):
        opf.study(models("fine"))


@pytest.mark.skipif(not hasattr(os, "pidfd_open"), reason="needs Linux, to watch another's child")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_the_child_goes_with_its_parent(models, tmp_path, stop):
    code = (
        "import sys, opfrelax.io.files as f; f._READ = 'crashing:read'; f.read_each(sys.argv[1:])"
    )
    paths = {"PYTHONPATH": os.pathsep.join(sys.path), "TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [sys.executable, "-c", code, *models("endless")],
        env=os.environ | paths,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as parent:
        log = tmp_path / "readers"
        while not (log.exists() and log.read_text()) and parent.poll() is None:
            time.sleep(0.02)
        child = os.pidfd_open(int(log.read_text()))
        parent.send_signal(getattr(signal, stop))
        assert (b"KeyboardInterrupt" in parent.communicate(timeout=20)[1]) == (stop == "SIGINT")
    assert select.select([child], [], [], 20)[0]
    os.close(child)
