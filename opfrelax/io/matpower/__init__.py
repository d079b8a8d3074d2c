"""Reads MATPOWER case files: text → tokens → statements → variables → tables → network."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from opfrelax.io.matpower import limits, mat_file
from opfrelax.io.matpower.case import extract_case
from opfrelax.io.matpower.interpreter import run
from opfrelax.io.matpower.mapping import to_network
from opfrelax.io.matpower.objects import to_struct
from opfrelax.io.matpower.parser import parse
from opfrelax.io.matpower.values import Struct
from opfrelax.io.parsing.text import read_text
from opfrelax.network.model import Network


def read(path: Path) -> Network:
    if path.suffix.lower() == ".mat":
        variables = mat_file.load(path)
        separate = "bus" in variables and "mpc" not in variables
        return _network({"mpc": variables} if separate else variables, (), path.stem)
    program = parse(read_text(path, limits.MOST_BYTES))
    with np.errstate(all="ignore"):  # Inf and NaN are values in MATLAB; they are checked at use
        variables = run(program)
    return _network(variables, program.outputs, path.stem)


def is_dictionary(case: object) -> bool:
    return isinstance(case, Mapping) and ("baseMVA" in case or {"bus", "branch"} <= case.keys())


def from_dictionary(case: Mapping[str, Any]) -> Network:
    """A case as PYPOWER holds it."""
    return _network({"mpc": to_struct(case)}, (), "pypower")


def _network(variables: Struct, outputs: Sequence[str], name: str) -> Network:
    with np.errstate(all="ignore"):
        return to_network(extract_case(variables, outputs), name)
