import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from networks import random_multiphase, random_radial, two_bus
from outside import DATA, needs_data

import opfrelax as opf
from benchmarks import textbook
from opfrelax.cli.main import main


def ring(seed):
    """With a phase shifter, and limits on angles that are lopsided or on one side of zero."""
    random, net = np.random.default_rng(seed), random_radial(seed, buses=5)
    net = net.add(opf.Line("tie", "0", "4", 1 + 6j, shift_deg=random.uniform(-3, 3)))
    angle = opf.power_flow(net).buses.set_index("bus").va_deg
    lines = []
    for line in net.branches:
        now, (below, above) = angle[line.from_bus] - angle[line.to_bus], random.uniform(0.1, 1, 2)
        lines.append(
            replace(line, angle_min_deg=now - below, angle_max_deg=now + above, max_kva=2e3)
        )
    return net.replace(branches=lines)


@needs_data
@pytest.mark.parametrize(
    ("case", "published"), [("3_lmbd", [1.32, 1.22]), ("30_ieee", [18.84, 18.81])]
)
def test_the_gaps_are_pglibs(case, published):
    table = opf.compare(DATA / "pglib" / f"pglib_opf_case{case}.m", ["socp", "qc-classic"])
    assert (100 * table.gap).tolist() == pytest.approx(published, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_the_published_qc_lies_between_the_soc_and_the_optimum(seed):
    table = opf.compare(ring(seed), ["socp", "qc-classic"])
    soc, classic = table.relaxation_bound
    assert soc * (1 + 1e-4) < classic <= table.objective[1] * (1 + 1e-9)


def test_the_loop_residual_is_the_shift_that_the_soc_relaxation_ignores():
    lines = [opf.Line(a + b, a, b, 1 + 1j, shift_deg=2 * (a == "b")) for a, b in ("ab", "bc", "ca")]
    net = two_bus(kw=1e-3, kvar=0).replace(buses=[opf.Bus(n, 10) for n in "abc"], branches=lines)
    soc, sdp = opf.compare(net, ["socp", "bim-sdp"]).itertuples()
    assert soc.loop_residual == pytest.approx(2, abs=1e-2) and not soc.exact
    assert sdp.loop_residual < 1e-3 and sdp.exact


def test_a_row_has_the_relaxations_own_gap_or_says_why_not():
    net = random_multiphase(0, 4, delta=True)
    table = opf.compare({"mine": net, "weak": two_bus(z=30 + 30j)}, ["socp", "bim-sdp"])
    unfit, loose, infeasible, _ = table.itertuples()
    assert "single-phase" in unfit.message and np.isnan(unfit.gap) and unfit.exact is None
    whole = opf.solve(net, "bim-sdp")
    assert loose.relaxation_bound == pytest.approx(whole.relaxation_bound, rel=1e-9)
    assert loose.gap == pytest.approx(1 - whole.relaxation_bound / whole.objective, abs=1e-6)
    assert "no feasible point" in infeasible.message


def test_a_dc_bound_is_not_measured_against_an_ac_point():
    table = opf.compare(random_radial(0), ["dc-socp", "socp"])
    assert table.objective.nunique() == 2 and (table.gap.abs() < 1e-5).all()


def test_a_program_of_ones_own_gets_a_row():
    def mine(view):
        with warnings.catch_warnings(action="ignore"):
            return textbook.programs()["socp"](view, recover=True)

    (row,) = opf.compare(random_radial(0), mine, loads="constant-power").itertuples()
    assert (row.method, row.exact) == ("mine", True) and abs(row.gap) < 1e-5
    assert "constant-power" in opf.compare(random_radial(0), mine).message[0]


@pytest.mark.parametrize(
    ("arguments", "error"),
    [(("sce56", ["sopc"]), "method must be"), (([], "socp"), "needs a network")],
)
def test_bad_arguments_are_refused(arguments, error):
    with pytest.raises(opf.InputError, match=error):
        opf.compare(*arguments)


def test_the_command_gives_json_csv_and_latex_in_which_names_stay_text(tmp_path):
    opf.write(two_bus().replace(name=r"=\input{a}_50%"), case := tmp_path / "net.json")
    arguments = ["compare", str(case), "--method", "socp", "bfm-sdp", "--out", str(tmp_path)]
    rows = json.loads(CliRunner().invoke(main, [*arguments, "--json"]).stdout)["rows"]
    assert [(row["method"], row["exact"]) for row in rows] == [("socp", True), ("bfm-sdp", True)]
    saved = pd.read_csv(tmp_path / "compare.csv")
    assert list(saved) == list(rows[0]) and saved.network[0].startswith("'=")
    line = (tmp_path / "compare.tex").read_text().splitlines()[4]
    assert line.startswith(r"=\textbackslash{}input\{a\}\_50\% & socp & 27.25")
