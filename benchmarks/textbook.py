"""BFM-SDP as a textbook would write it in CVXPY: a variable and constraints for each line.

It is the baseline for speed, and is the program that docs/own-program.md prints, so it sees a
network only through `opfrelax.per_unit`.
"""

import re
import warnings
from functools import cache
from pathlib import Path

import cvxpy as cp

import opfrelax as opf

PAGE = Path(__file__).parents[1] / "docs" / "own-program.md"


@cache
def programs():
    """The functions that the page defines, by name."""
    blocks = re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.M | re.S)
    names = {}
    exec("\n".join(block for block in blocks if re.search("^def ", block, re.M)), names)
    return names


def solve(net, vmin, vmax):
    """The solver's least loss in kW and its kvar by (bus, phase), or None. Nothing confirms it."""
    view = opf.per_unit(net, vmin=vmin, vmax=vmax)
    with warnings.catch_warnings(action="ignore"):
        try:
            loss, setpoints = programs()["bfm_sdp"](view)
        except (cp.error.SolverError, opf.InputError):  # the second: it gave no set-points
            return None
    kvar = {}
    for device, given in zip(view.devices, setpoints.kvar, strict=True):
        place = view.buses[device.bus].name, device.phase
        kvar[place] = kvar.get(place, 0.0) + given
    return float(loss), kvar
