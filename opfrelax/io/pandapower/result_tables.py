"""Fills a pandapower net's result tables, as `runopp` would leave them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from opfrelax.io.pandapower.net import Net

_SAME_VOLTAGE = 1e-5  # pu


def fill_results(pandapower: Any, net: Any, result: Any) -> None:
    """`net` has the set-points of `result`. pandapower's own power flow makes the tables.

    Where that lands elsewhere, as after a change to the network that `net` lacks, its tables would
    be of another point. Then only the voltages and prices are filled in.
    """
    buses = result.buses.set_index("bus").reindex(net["bus"].index.astype(str))
    buses.index = net["bus"].index
    if not _lands_on(pandapower, net, buses):
        for table in Net(net).tables():
            if table.startswith("res_"):
                net[table] = net[table].iloc[:0]
        columns = {"vm_pu": buses["vm_pu"], "va_degree": buses["va_deg"]}
        net["res_bus"] = pd.DataFrame(columns | {"p_mw": np.nan, "q_mvar": np.nan})
        net["converged"] = False
    net["OPF_converged"] = is_opf = hasattr(result, "objective")
    net.pop("res_cost", None)
    if is_opf:
        in_kw = result.minimised not in ("cost", "custom") and result.fairness != "max-min"
        for column, price in (("lam_p", "price_kw"), ("lam_q", "price_kvar")):
            net["res_bus"][column] = buses[price] * (1 if in_kw else 1e3)
        net["res_cost"] = result.objective * (1e-3 if in_kw else 1)


def _lands_on(pandapower: Any, net: Any, buses: pd.DataFrame) -> bool:
    start = {
        "init_vm_pu": buses["vm_pu"].fillna(1.0).to_numpy(),
        "init_va_degree": buses["va_deg"].fillna(0.0).to_numpy(),
    }
    for options in (start, {}):  # a net's own options may rule a start out
        try:
            with warnings.catch_warnings(action="ignore"):
                pandapower.runpp(net, numba=False, **options)
        except Exception:  # pandapower's have no common class
            continue
        apart = (net["res_bus"]["vm_pu"] - buses["vm_pu"]).abs()
        if (apart[buses["vm_pu"].notna()] <= _SAME_VOLTAGE).all():
            return True
    return False
