"""Reports the share of each load that is shed, or of each plant that is curtailed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax._words import listed
from opfrelax.network.model import Network
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.problem.sharing import Sharing
from opfrelax.result import CHANGE_COLUMNS, SHARE_COLUMNS

RELIEF = "\0relief "  # starts the name of each
_UNCUT = 1e-9  # a share that a solver's tolerance may leave


def without_reliefs(net: Network) -> Network:
    own = [device for device in net.devices if not device.name.startswith(RELIEF)]
    return net if len(own) == len(net.devices) else net.replace(devices=own)


def served_network(opf: Opf, flow: Flow) -> Network:
    """Return the network with each load cut back by the share that the flow sheds."""
    net, sharing = without_reliefs(opf.circuit.net), opf.term(Sharing)
    if sharing is None or opf.objective != "shed":
        return net
    loads = list(net.loads)
    for k, share in zip(sharing.customers.tolist(), sharing.shares(flow).tolist(), strict=True):
        if share:
            loads[k] = replace(
                loads[k], kw=loads[k].kw * (1 - share), kvar=loads[k].kvar * (1 - share)
            )
    return net.replace(loads=loads)


def share_fields(opf: Opf, flow: Flow | None, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a result that sharing adds or changes."""
    if (sharing := opf.term(Sharing)) is None:
        return {}
    net, is_shed = fields["network"], opf.objective == "shed"
    changed: dict[str, Any] = {"fairness": sharing.fairness, "network": without_reliefs(net)}
    for name, column in (("devices", "device"), ("changes", "name"), ("broken_as_found", "name")):
        is_own = [not text.startswith(RELIEF) for text in fields[name][column]]
        changed[name] = fields[name].loc[is_own].reset_index(drop=True)
    if flow is None:
        return changed
    parts = [(net.loads if is_shed else net.devices)[k] for k in sharing.customers]
    share = np.where(sharing.shares(flow) > _UNCUT, sharing.shares(flow), 0)
    columns = [p.name for p in parts], [p.bus for p in parts], sharing.kw, sharing.kw * share, share
    changed["shares"] = pd.DataFrame(dict(zip(SHARE_COLUMNS, columns, strict=True)))
    if not is_shed:
        return changed
    cut = [
        (p.name, "", "load_kw", p.kw, p.kw * (1 - s))
        for p, s in zip(parts, share, strict=True)
        if s
    ]
    rows = [*changed["changes"].itertuples(index=False), *cut]
    return changed | {
        "changes": pd.DataFrame(rows, columns=CHANGE_COLUMNS),
        "network": served_network(opf, flow).replace(controls=net.controls),
        "unserved_kw": fields["unserved_kw"] + float(sharing.kw @ share),
    }


def notes_on_shedding(opf: Opf) -> list[str]:
    names = [opf.circuit.net.loads[k].name for k in np.flatnonzero(is_anchored(opf)).tolist()]
    return [
        f"These loads alone hold a neutral's voltage, and are not shed: {listed(names)}."
    ] * bool(names)


def is_anchored(opf: Opf) -> Array:
    """Find the loads that alone fix a neutral's voltage, and so are partly in the circuit."""
    ports = opf.ports
    owners = ports.owner[ports.loads][ports.anchored[ports.loads] != 0]
    return np.isin(np.arange(len(opf.circuit.net.loads)), owners)
