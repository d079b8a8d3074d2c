"""The notebooks are saved without outputs, and run from top to bottom in a kernel of their own."""

from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

FOLDER = Path(__file__).parents[1] / "notebooks"
CHECKS = {
    "solve_a_feeder": """
assert result.lower_bound <= result.objective and result.loss_kw <= before.loss_kw + 1e-6
assert set(table.status) == set(capacity.status) == {"optimal"} and opf.check("proof.json").holds
""",
    "certify_and_extend": """
assert certificate.c1_holds and plain.status == capped.status == "optimal"
assert abs(model.device_kw("pv45").value - 1000) < 1e-2 and export_cap.dual_value > 0
""",
    "own_relaxation": """
assert point.exact and point.rank_ratios.max() < 1e-5 < wasteful.rank_ratios.max()
assert not wasteful.exact and table.exact.all() and table.gap.abs().max() < 1e-4
""",
    "schedule_evs": """
assert plan.status == on_feeder.status == "optimal"
assert np.allclose(on_feeder.rates.sum(), requests.energy_kwh)
""",
}


@pytest.mark.parametrize("name", sorted({*CHECKS, *(path.stem for path in FOLDER.glob("*.ipynb"))}))
def test_a_notebook_runs_and_draws(name, tmp_path, monkeypatch):
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)
    for variable in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path / variable))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[name]))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600, startup_timeout=180)
    for cell in code:
        assert not any(output.get("name") == "stderr" for output in cell.outputs), cell.outputs
        if "opf.plot." in cell.source:
            assert any("image/png" in output.get("data", {}) for output in cell.outputs)
