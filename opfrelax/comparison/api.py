"""`opfrelax.compare`."""

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from opfrelax.comparison.latex import to_latex
from opfrelax.comparison.rows import COLUMNS, OwnRelaxation, rows_of
from opfrelax.errors import InputError, one_of
from opfrelax.io.files import Case, as_network
from opfrelax.io.output import to_csv, write_text
from opfrelax.io.pandapower import is_net
from opfrelax.network.model import Network
from opfrelax.powerflow.run import Loads
from opfrelax.problem.opf import Goal
from opfrelax.problem.requirements import Requirements
from opfrelax.relaxations.settings import Settings
from opfrelax.solving.fitting import METHODS
from opfrelax.solving.methods import Request

_USUAL = ("socp", "qc-classic", "qc", "bfm-sdp", "bim-sdp")


def compare(
    networks: Case | Iterable[Case] | Mapping[str, Case],
    methods: str | Iterable[str | OwnRelaxation] = _USUAL,
    *,
    objective: Goal | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
    ratings: bool = False,
    solver: str = "CLARABEL",
    time_limit: float | None = None,
    out: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Solve each relaxation alone on each network, and tabulate its own bound and gap.

    Args:
        networks: Networks, or names or paths for `read`; or a mapping from labels to them.
        methods: Names of methods, or functions of your own that take what `per_unit` gives, and
            return the least loss in kW and what `recover` gives. Default: "socp", "qc-classic",
            "qc", "bfm-sdp" and "bim-sdp".
        objective: As for `solve`. Default: cost if the network has costs, and else loss.
        loads: "as-given" or "constant-power", as for `solve`. Default: "as-given".
        vmin: Lowest voltage at every bus, in pu. Default: each bus's own, or else 0.9.
        vmax: Highest voltage at every bus, in pu. Default: each bus's own, or else 1.1.
        ratings: Whether the branches' ratings are limits. Default: False.
        solver: Any conic solver that CVXPY has installed. Default: "CLARABEL".
        time_limit: Seconds for each conic solve. Default: none.
        out: A folder to write `compare.csv` and `compare.tex` in. Default: none.

    Returns:
        A row for each network and method. `gap` is a fraction of `objective`, the best point of any
        method. A method that does not apply has a `message`. `attrs["notes"]` has the notes.

    Examples:
        >>> import opfrelax as opf
        >>> opf.compare("sce56", ["socp", "bim-sdp"]).exact.tolist()
        [True, True]
    """
    listed = _methods(methods)
    one_of("loads", loads, ("as-given", "constant-power"))
    settings, requirements = Settings(solver, time_limit), Requirements(ratings=ratings)
    request = Request("auto", objective, loads, vmin, vmax, 1e-5, settings, None, requirements)
    nets, rows, notes = _networks(networks), [], []
    for label, net in nets.items():  # a fault that is no method's is refused before any solving
        try:
            request.opf(net)
        except InputError as error:
            raise InputError(f"{label}: {error}") from error
    for label, net in nets.items():
        logging.getLogger("opfrelax").info("comparing on %s", label)
        found, remarks = rows_of(net, listed, request)
        rows += [{"network": label, **row} for row in found]
        notes += [f"{label}: {note}" for note in dict.fromkeys([*net.notes, *remarks])]
    table = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
    table.attrs["notes"] = tuple(notes)
    if out is not None:
        write_text(files(table, Path(out)))
    return table


def files(table: pd.DataFrame, folder: Path) -> dict[Path, str]:
    return {folder / "compare.csv": to_csv(table), folder / "compare.tex": to_latex(table)}


def _methods(given: Any) -> list[str | OwnRelaxation]:
    methods = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not methods:
        raise InputError("compare needs a method")
    for method in methods:
        if not callable(method):
            one_of("method", method, METHODS)
    return list(dict.fromkeys(methods))


def _networks(given: Any) -> dict[str, Network]:
    """By label. A pandapower net is a mapping too, but of tables."""
    if isinstance(given, Mapping) and not is_net(given):
        nets = {str(label): as_network(case) for label, case in given.items()}
    else:
        is_many = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        nets = {}
        for net in map(as_network, given if is_many else [given]):
            labels = (f"{net.name} ({k})" if k > 1 else net.name for k in range(1, len(nets) + 2))
            nets[next(label for label in labels if label not in nets)] = net
    if not nets:
        raise InputError("compare needs a network")
    return nets
