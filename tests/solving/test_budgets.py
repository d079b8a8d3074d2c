"""Budgets and Ctrl-C reach inside every solver. The clocks here count looks, never seconds."""

import json
import math
import os
import signal
import subprocess
import sys

import clarabel
import numpy as np
import pytest
from click.testing import CliRunner
from clocks import ticking
from deadlines import ctrl_c_at, expiring_after
from searches import root_of

import opfrelax as opf
from opfrelax import _deadline
from opfrelax.bounds.form_program import FormProgram
from opfrelax.cli.main import main
from opfrelax.errors import SolverFailed
from opfrelax.gradient.minimise import minimise as thesis
from opfrelax.local import interior, ipopt, quasi_newton
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import tighten
from opfrelax.relaxations.settings import Settings

SOLVES = {
    "descent": ("ieee13", {}),
    "interior point": ("sce56", {"vmin": 0.97, "vmax": 1.03}),
    "relaxation": ("sce47", {"method": "socp"}),
    "thesis": ("sce47", {"method": "gradient", "iteration": "thesis"}),
}


def start_of(name="sce47"):
    node = root_of(opf.read(name))
    return node.opf, node.problem.flow_at(node.opf.ports.as_found)


@pytest.mark.parametrize(("name", "options"), SOLVES.values(), ids=SOLVES)
def test_the_clock_stops_a_solve_anywhere_and_never_steers_it(monkeypatch, name, options):
    net, looks = opf.read(name), ticking(monkeypatch, 0)
    idle = opf.solve(net, budget=1, **options)
    needed = next(looks)
    ticking(monkeypatch, 1 / needed)
    busy = opf.solve(net, budget=1, **options)
    assert idle.status == busy.status == "optimal"
    assert (busy.objective, busy.lower_bound) == (idle.objective, idle.lower_bound)
    for share in (0.1, 0.5, 0.9):
        ticking(monkeypatch, 1 / needed)
        cut = opf.solve(net, budget=share, **options)
        assert cut.feasible and cut.objective >= idle.lower_bound * (1 - 1e-5)
        assert cut.lower_bound is None or cut.lower_bound <= idle.objective * (1 + 1e-9)
        if share == 0.1:
            assert cut.status == "feasible" and cut.objective > idle.objective


@pytest.mark.parametrize("solver", [interior, ipopt])
def test_a_local_solver_stops_with_the_iterate_that_it_has(solver):
    problem, flow = start_of()
    with expiring_after(math.inf) as whole:
        assert solver.minimise(problem, flow).multipliers is not None
    with expiring_after(9) as asked:
        cut = solver.minimise(problem, flow)
    assert cut.multipliers is None and len(asked) <= 12 < len(whole)
    assert not np.allclose(cut.setpoints.device, flow.setpoints.device)


def test_the_descents_take_no_step_past_the_deadline():
    problem, flow = start_of()
    with expiring_after(0):
        reached, stationary = quasi_newton.minimise(problem, flow.pick(None), 1e-10)
        projected = thesis(problem, flow, "exact")
    assert not stationary.any()
    for setpoints in (reached.pick(0).flow.setpoints, projected.setpoints):
        assert setpoints.device == pytest.approx(flow.setpoints.device)


def test_tuning_stops_at_a_feasible_point():
    rows = np.eye(4)[None]
    samples = np.column_stack([np.random.default_rng(0).random((30, 10)), -np.ones(30)])
    program = FormProgram(rows, -np.eye(4), np.ones(1), [(samples, np.zeros(30))])
    with expiring_after(2) as asked:
        (form,), _ = program.solve()
    assert len(asked) == 3 and np.linalg.eigvalsh(form - np.eye(4))[0] > 0


@pytest.mark.parametrize("looks", range(6))
def test_ranges_that_are_cut_short_hold_the_finished_ones(looks):
    loose = Enclosure.of(start_of("ieee13")[0])
    with expiring_after(looks):
        cut = tighten(loose)
    whole = tighten(loose)
    assert (cut.low <= whole.low).all() and (cut.high > whole.high).any()


def test_clarabel_stops_between_iterations_and_its_multipliers_give_a_bound(monkeypatch):
    looks = ticking(monkeypatch, 0)
    whole = opf.solve("sce47", "socp", budget=1)
    ticking(monkeypatch, 1)
    cut = opf.solve("sce47", "socp", budget=next(looks) // 2)
    assert cut.status == "feasible" and cut.lower_bound < 0.999 * whole.lower_bound


def test_ctrl_c_in_ipopt_is_not_swallowed():
    problem, flow = start_of()
    with pytest.raises(KeyboardInterrupt), ctrl_c_at(3) as asked:
        ipopt.minimise(problem, flow)
    assert len(asked) == 3


def test_an_error_of_ipopt_is_raised(monkeypatch):
    monkeypatch.setitem(ipopt._OPTIONS, "linear_solver", "custom")
    with pytest.raises(SolverFailed, match="Ipopt failed"):
        ipopt.minimise(*start_of())


def test_ctrl_c_in_clarabel_gives_the_best_so_far_and_130(monkeypatch):
    made = clarabel.DefaultSolver

    class Interrupted:
        def __init__(self, *data):
            self._solver = made(*data)
            self.solve = self._solver.solve

        def set_termination_callback(self, stop):
            def pressed(info):
                signal.raise_signal(signal.SIGINT)
                return stop(info)

            self._solver.set_termination_callback(pressed)

    monkeypatch.setattr(clarabel, "DefaultSolver", Interrupted)
    run = CliRunner().invoke(main, ["solve", "sce47", "--method", "socp", "--json"])
    assert run.exit_code == 130 and "interrupted" in " ".join(json.loads(run.stdout)["notes"])


def test_ctrl_c_that_scs_caught_is_passed_on(monkeypatch):
    import scs

    solve = scs.solve

    def interrupted(*data, **options):
        raw = solve(*data, **{**options, "max_iters": 1})
        raw["info"]["status_val"] = scs.SIGINT
        return raw

    monkeypatch.setattr(scs, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        opf.solve("sce47", "socp", solver="SCS")


@pytest.mark.skipif(sys.platform == "win32", reason="no signal can be sent to one process")
def test_ctrl_c_that_scip_caught_is_passed_on(monkeypatch):
    import cvxpy as cp
    import pyscipopt

    from opfrelax.relaxations.other_solvers import via_data

    class Pressed(pyscipopt.Model):
        def optimize(self):
            def press(*_):
                os.kill(os.getpid(), signal.SIGINT)

            self.attachEventHandlerCallback(press, [pyscipopt.SCIP_EVENTTYPE.NODEFOCUSED])
            super().optimize()

    monkeypatch.setattr("pyscipopt.scip.Model", Pressed)
    x, weights = cp.Variable(25, boolean=True), np.random.default_rng(0).random((4, 25))
    problem = cp.Problem(cp.Maximize(weights[0] @ x), [weights[1:] @ x <= 4])
    data, chain, _ = problem.get_problem_data("SCIP")
    with pytest.raises(KeyboardInterrupt):
        via_data(chain, problem, data, {})


@pytest.mark.parametrize(("own", "expected"), [(None, 5), (100.0, 5), (-1.0, 5), (2.0, 2)])
def test_a_users_options_keep_the_time_limit(monkeypatch, own, expected):
    monkeypatch.setattr("cvxpy.installed_solvers", lambda: ["MOSEK"])
    key, threads = "MSK_DPAR_OPTIMIZER_MAX_TIME", {"MSK_IPAR_NUM_THREADS": 2}
    given = threads | ({key: own} if own else {})
    with _deadline.following(lambda: 5):
        mosek = Settings("MOSEK", 9, {"mosek_params": given}).for_solver(True)
        scs = Settings("SCS", None, {"time_limit_secs": own} if own else {}).for_solver(True)
    assert mosek == {"mosek_params": {**threads, key: expected}} and given.get(key) == own
    assert scs["time_limit_secs"] == expected


NOISY = """
import ctypes, locale, sys
import opfrelax.api as api
from opfrelax.cli.main import main

before = locale.setlocale(locale.LC_ALL)
import opfrelax.io.opendss.library
assert locale.setlocale(locale.LC_ALL) == before

def noisy(*arguments, solved=api.solved):
    print("a banner from Python")
    ctypes.CDLL(None).puts(b"a banner from C")
    return solved(*arguments)

api.solved = noisy
main(["solve", "sce47", "--json"])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it loads the C library by a POSIX name")
def test_other_libraries_reach_neither_stdout_nor_the_locale():
    env = {**os.environ, "LC_ALL": "C.UTF-8", "PYTHONUNBUFFERED": ""}
    run = subprocess.run([sys.executable, "-c", NOISY], capture_output=True, text=True, env=env)
    assert run.stderr.count("a banner") == 2
    assert json.loads(run.stdout)["status"] == "optimal"
