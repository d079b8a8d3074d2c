"""Reads MATPOWER case files: text → tokens → statements → variables → tables → network."""

from pathlib import Path

import numpy as np

from opfrelax.io.matpower import limits
from opfrelax.io.matpower.case import extract_case
from opfrelax.io.matpower.interpreter import run
from opfrelax.io.matpower.mapping import to_network
from opfrelax.io.matpower.parser import parse
from opfrelax.io.text import read_text
from opfrelax.network.model import Network


def read(path: Path) -> Network:
    program = parse(read_text(path, limits.MOST_BYTES))
    with np.errstate(all="ignore"):  # Inf and NaN are values in MATLAB; they are checked at use
        case = extract_case(run(program), program.outputs)
        return to_network(case, path.stem)
