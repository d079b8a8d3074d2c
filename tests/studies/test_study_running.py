"""Studies on local processes and on Dask: equal tables, lost workers, and the journal."""

import json
import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from networks import two_bus
from pandas.testing import assert_frame_equal

import opfrelax as opf
from opfrelax.cli.main import main
from opfrelax.studies import plan
from opfrelax.studies.journal import open_journal
from opfrelax.studies.tasks import StudyTask

FIXTURE = Path(__file__).parents[1] / "fixtures" / "study_v1.journal"
DEAR = opf.Generator(
    "dear", "b", kw_max=900, kvar_min=0, kvar_max=0, cost=opf.PolynomialCost([0, 1])
)
NET = two_bus(devices=[opf.Inverter("pv", "b", 700, 600), DEAR], max_kva=1500).replace(
    sources=[opf.Source("grid", "a", cost=opf.PolynomialCost([100, 0.1]))]
)
HOURS = {"load": np.linspace(0.2, 1.2, 400), "solar": np.sin(np.arange(400)) ** 2}
HOURS["load"][[5, 200, 390]] = 2.1  # the line's rating binds, so these go to the ordinary solve
posix = pytest.mark.skipif(os.name != "posix", reason="kills by signal")


@pytest.fixture(scope="module")
def serial():
    return opf.study(NET, HOURS, setpoints=True, workers=1)


def assert_same(table, serial):
    assert_frame_equal(table, serial, check_exact=True)


@dataclass(frozen=True)
class Crashing(StudyTask):
    """Ends its process at `row`; with a `mark` file to leave, only the first time."""

    row: int = 0
    mark: Path | None = None

    def run(self):
        if self.row in self.rows and not (self.mark and self.mark.exists()):
            if self.mark:
                self.mark.touch()
            os._exit(7)
        return super().run()


def journalled(path):
    """The rows in a journal, in order."""
    lines = path.read_bytes().split(b"\n")[1:-1]
    return [index for line in lines for index, _ in json.loads(line)["rows"]]


def test_a_script_needs_no_main_guard_and_gets_the_serial_table(serial, tmp_path):
    opf.write(NET, tmp_path / "net.json")
    pd.DataFrame(HOURS).to_csv(tmp_path / "hours.csv", index=False)
    (tmp_path / "script.py").write_text(
        "import opfrelax as opf\n"
        "print('top')\n"
        "opf.study({'network': 'net.json'}, 'hours.csv', setpoints=True).to_pickle('table')\n"
    )
    run = subprocess.run(
        [sys.executable, "script.py"], capture_output=True, text=True, cwd=tmp_path
    )
    assert (run.stdout, run.stderr) == ("top\n", "")
    assert_same(pd.read_pickle(tmp_path / "table"), serial)
    assert set(serial.status) == {"optimal"}
    assert list(serial.index[serial["kw:dear"] > 1]) == [5, 200, 390]


def test_progress_is_logged_and_passed_on(caplog):
    seen = []
    with caplog.at_level("INFO", "opfrelax"):
        opf.study(two_bus(), load_scale=[0.5, 1], workers=1, progress=lambda *n: seen.append(n))
    assert seen == [(0, 2), (1, 2), (2, 2)] and caplog.messages == [
        f"{k} of 2 rows done" for k in range(3)
    ]


def test_a_scenario_that_crashes_its_process_is_a_row(monkeypatch):
    monkeypatch.setattr(plan, "StudyTask", partial(Crashing, row=1))
    table = opf.study(two_bus(), load_scale=[0.5, 0.7], workers=2)
    assert list(table.status) == ["optimal", "failed"]
    assert "worker crashed" in table.message[1] and "EXIT(7)" in table.message[1]


@pytest.mark.parametrize("torn", [0, 1])
def test_a_resumed_study_solves_only_what_is_missing(serial, tmp_path, monkeypatch, torn):
    def interrupt(done, total):
        if done > 200:
            raise KeyboardInterrupt

    path, solved, run = tmp_path / "journal", [], StudyTask.run
    with pytest.raises(KeyboardInterrupt):
        opf.study(NET, HOURS, setpoints=True, workers=1, journal=path, progress=interrupt)
    os.truncate(path, path.stat().st_size - torn)
    before = journalled(path)
    assert len(before) == (128 if torn else 255)
    monkeypatch.setattr(StudyTask, "run", lambda task: solved.extend(task.rows) or run(task))
    assert_same(opf.study(NET, HOURS, setpoints=True, workers=1, journal=path), serial)
    assert set(solved) == set(range(400)) - set(before)
    assert solved.count(200) == (2 if torn else 1)  # the batch that deferred it is not run again
    assert sorted(journalled(path)) == list(range(400))
    solved.clear()
    assert_same(opf.study(NET, HOURS, setpoints=True, journal=path), serial)
    assert not solved


@posix
def test_the_command_resumes_after_a_kill(tmp_path):
    day, out = tmp_path / "day.csv", tmp_path / "out"
    pd.DataFrame({"load": np.linspace(0.3, 1, 500)}).to_csv(day, index=False)
    line = ["study", "sce56", "--scenarios", str(day), "--out", str(out)]
    apart = [sys.executable, "-m", "opfrelax", *line, "--workers=2"]
    with subprocess.Popen(apart, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as first:
        while not ((out / "study.journal").exists() and journalled(out / "study.journal")):
            assert first.poll() is None
            time.sleep(0.01)
        first.send_signal(signal.SIGKILL)
        first.communicate(timeout=60)  # the workers share the pipe, so they have gone too
    assert 0 < len(journalled(out / "study.journal")) < 500
    assert CliRunner().invoke(main, [*line, "--workers=1"]).exit_code == 0
    assert sorted(journalled(out / "study.journal")) == list(range(500))
    assert list(pd.read_csv(out / "study.csv").status) == ["optimal"] * 500


def small_study(path, net=None, scales=(0.5, 1.0, 9.0), **options):
    """The study of the fixture."""
    return opf.study(net or two_bus(), load_scale=scales, workers=1, journal=path, **options)


def test_a_version_1_journal_resumes(tmp_path):
    path = Path(shutil.copy(FIXTURE, tmp_path))
    recorded = dict(json.loads(path.read_text().splitlines()[1])["rows"])
    table = small_study(path, vmin=None, gap=1e-5)  # defaults, spelled out
    assert list(table.status) == ["optimal", "optimal", "infeasible"]
    assert table.lower_bound[1] == recorded[1]["lower_bound"]
    assert journalled(path) == [0, 1, 2]


@pytest.mark.parametrize(
    "change",
    [{"net": two_bus(kw=1001)}, {"scales": (0.5, 1, 8)}, {"vmin": 0.91}, {"setpoints": True}],
)
def test_another_study_is_refused(tmp_path, change):
    path = Path(shutil.copy(FIXTURE, tmp_path))
    with pytest.raises(opf.InputError, match=r"study_v1\.journal: .* a different study"):
        small_study(path, **change)
    assert path.read_bytes() == FIXTURE.read_bytes()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'{"format"', b"my notes", "not a study's journal"),
        (b'"version":1', b'"version":4', "has version 4"),
        (b'"deferred"', b'"defe', "line 2 is damaged"),
        (b'"deferred":[2]', b'"deferred":[3]', "line 2 is damaged"),
        (b'"gap":', b'"gap":[],"x":', "line 2 is damaged"),
    ],
)
def test_other_files_are_refused_and_left_alone(tmp_path, old, new, cause):
    path, content = tmp_path / "journal", FIXTURE.read_bytes().replace(old, new)
    path.write_bytes(content)
    with pytest.raises(opf.InputError, match=cause):
        small_study(path)
    assert path.read_bytes() == content


def test_a_torn_header_starts_afresh(tmp_path):
    (path := tmp_path / "journal").write_bytes(FIXTURE.read_bytes()[:50])
    assert len(small_study(path)) == 3 and journalled(path) == [0, 1, 2]


@posix
def test_two_studies_cannot_share_a_journal(tmp_path):
    with pytest.raises(opf.InputError, match="another study is writing"):
        small_study(tmp_path / "journal", progress=lambda *_: small_study(tmp_path / "journal"))


def start_cluster(folder, **options):
    distributed = pytest.importorskip("distributed")
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs=local,
        threads_per_worker=1,
        local_directory=str(folder),
        silence_logs=60,
        **options,
    )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with start_cluster(tmp_path_factory.mktemp("dask"), n_workers=2) as started:
        yield started


def test_dask_gives_the_serial_table(serial, cluster):
    assert_same(opf.study(NET, HOURS, setpoints=True, scheduler=cluster.scheduler_address), serial)


@pytest.mark.parametrize("where", ["dask", "processes"])
def test_a_worker_lost_midway_changes_nothing(serial, request, monkeypatch, tmp_path, where):
    address = request.getfixturevalue("cluster").scheduler_address if where == "dask" else None
    monkeypatch.setattr(plan, "StudyTask", partial(Crashing, row=300, mark=tmp_path / "crashed"))
    how = {"scheduler": address} if address else {"workers": 2}
    table = opf.study(NET, HOURS, setpoints=True, journal=tmp_path / "journal", **how)
    assert (tmp_path / "crashed").exists()
    assert_same(table, serial)
    assert sorted(journalled(tmp_path / "journal")) == list(range(400))


def test_a_lost_scheduler_is_one_message(tmp_path):
    with start_cluster(tmp_path, n_workers=1, processes=False, protocol="tcp") as own:
        address = own.scheduler_address
        with pytest.raises(opf.InputError, match="lost the Dask scheduler"):
            opf.study(NET, HOURS, scheduler=address, progress=lambda done, _: done and own.close())


def test_an_absent_scheduler_or_extra_is_one_message(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("opfrelax.studies.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(opf.InputError, match="cannot reach the Dask scheduler"):
            opf.study(two_bus(), scheduler=address)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(opf.InputError, match=r"install opfrelax\[dask\]"):
            opf.study(two_bus(), scheduler=address)


def test_a_study_in_a_worker_of_a_pool_runs_in_that_process():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        table = pool.apply(opf.study, ["sce56"], {"load_scale": [0.5, 1], "workers": 2})
    alone = opf.study("sce56", load_scale=[0.5, 1], workers=1)
    assert table["loss_kw"].tolist() == pytest.approx(alone["loss_kw"].tolist())


def test_on_windows_a_second_study_is_kept_out_of_a_journal(tmp_path, monkeypatch):
    held = set()

    def locking(descriptor, mode, length):
        place = os.fstat(descriptor).st_ino, os.lseek(descriptor, 0, os.SEEK_CUR)
        if place in held:
            raise PermissionError(13, "Permission denied")
        held.add(place)

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr("opfrelax.studies.journal.sys", SimpleNamespace(platform="win32"))
    path = tmp_path / "journal"
    with open_journal(path, str, 1) as first:
        first.replay(print)
        with pytest.raises(opf.InputError, match="another study"), open_journal(path, str, 1):
            pass
    assert held and path.read_bytes().startswith(b'{"format"') and path.stat().st_size < 1000
