"""States who may be cut, for shedding and for fair curtailment, and reports each one's share."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from opfrelax._arrays import Array, diagonal, select
from opfrelax._words import listed
from opfrelax.errors import InputError
from opfrelax.io.parsing.reading import read_table
from opfrelax.modelling.changes import on_same_circuit
from opfrelax.network.devices import Generator
from opfrelax.network.model import Network
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.curves import OnCurves
from opfrelax.problem.opf import Opf
from opfrelax.problem.sharing import CurtailedShares, Fairness, Sharing
from opfrelax.problem.shedding import Relief
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.result import CHANGE_COLUMNS, SHARE_COLUMNS

PriorityTable: TypeAlias = Mapping[str, float] | pd.Series | pd.DataFrame | str | os.PathLike[str]

_RELIEF = "\0relief "  # starts the name of each
_UNCUT = 1e-9  # a share that a solver's tolerance may leave


@dataclass(frozen=True)
class Priorities:
    """What a kW of each load counts for, by name. It is 1 unless given, and inf is never shed."""

    of_load: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def read_priorities(given: PriorityTable, net: Network) -> Priorities:
    """Read a mapping, or a table of `load` with `priority`, `sheddable` or both."""
    if isinstance(given, Mapping | pd.Series):
        rows = dict(given.items())
        given = pd.DataFrame({"load": list(rows), "priority": list(rows.values())})
    known = "priority", "sheddable"
    table = read_table(given, required=["load"], known=known, name="the priorities")
    if "sheddable" not in table:
        table.require("priority")
    own = _by_any_name(net)
    names = [own.get(name) or own.get(name.lower()) for name in table.text("load")]
    table.refuse([name is None for name in names], "load", "names no load of the network")
    table.refuse(pd.Index(names).duplicated(), "load", "is on an earlier row too")
    priority = table.numbers("priority", 1.0, low=0, infinite=True)
    table.refuse(priority == 0, "priority", "is not above zero")
    priority = np.where(table.flags("sheddable", True), priority, np.inf)
    notes = tuple(table.unused_notes("the priorities"))
    return Priorities(dict(zip(map(str, names), priority.tolist(), strict=True)), notes)


def _by_any_name(net: Network) -> dict[str, str]:
    """OpenDSS's names have no case, and its users often leave out their class."""
    names = [load.name for load in net.loads]
    short = {name.removeprefix("load."): name for name in names}
    return short | {name: name for name in names}


def shedding(opf: Opf, priorities: Priorities, fairness: Fairness | None) -> Opf:
    """Return the OPF of least shed load. Load that no source reaches counts as shed."""
    ports, circuit, net = opf.ports, opf.circuit, opf.circuit.net
    priority = np.array([priorities.of_load.get(load.name, 1.0) for load in net.loads])
    kw, owner = np.array([load.kw for load in net.loads]), ports.owner[ports.loads]
    live_kw = np.bincount(owner, ports.laws.nominal.real * circuit.kva, len(kw))
    live_kw = np.where(np.isclose(live_kw, kw, 1e-9, 0), kw, live_kw)
    dearest = priority[np.isfinite(priority)].max(initial=1)
    dark = float(np.minimum(priority, dearest) @ (kw - live_kw).clip(0))
    loads = np.flatnonzero((live_kw > 0) & np.isfinite(priority) & ~_is_anchored(opf))
    sharing = Sharing(None, loads, live_kw[loads], priority[loads] * live_kw[loads], dark, fairness)
    if not len(port := np.flatnonzero(np.isin(owner, loads))):
        return replace(opf, objective="shed", terms=(*opf.terms, sharing))
    idle = [
        Generator(
            f"{_RELIEF}{k}", circuit.nodes.bus_name[node], phases=[int(circuit.nodes.number[node])]
        )
        for k, node in enumerate(ports.plus[port])
    ]
    limits, members = Enclosure.of(opf), len(ports.ranges.p_min) + np.arange(len(port))
    low, high = (np.append(side, side[port]) for side in (limits.low, limits.high))
    relief = Relief(
        members, low, high, None, port, loads.searchsorted(owner[port]), ports.laws[port]
    )
    wider = replace(opf, ports=relief.ports(ports, on_same_circuit(circuit, net.add(*idle))))
    # A relief has no law of its own, so the enclosure assumes a floor for a delta's voltage.
    relief = relief.within(Enclosure.of(wider).low, high)
    terms = [replace(t, low=low, high=high) if isinstance(t, OnCurves) else t for t in opf.terms]
    return replace(
        opf,
        ports=relief.ports(ports, wider.circuit),
        objective="shed",
        terms=(*terms, relief, replace(sharing, cuts=relief)),
    )


def _is_anchored(opf: Opf) -> Array:
    """Find the loads that alone fix a neutral's voltage, and so are partly in the circuit."""
    ports = opf.ports
    owners = ports.owner[ports.loads][ports.anchored[ports.loads] != 0]
    return np.isin(np.arange(len(opf.circuit.net.loads)), owners)


def sharing_curtailment(opf: Opf, fairness: Fairness) -> Opf:
    """Return the OPF in which the plants that can be turned down share the curtailment."""
    ports, r, available = opf.ports, opf.ports.ranges, opf.available
    owner, kva = ports.owner[ports.devices], opf.circuit.kva
    is_free = (available > 0) & (r.p_min < r.p_max)
    if curves := opf.term(OnCurves):
        raise InputError(
            f"fairness cannot share what the curves of {len(curves.curves)} plants curtail; "
            "dispatch the solar, or hold the controls"
        )
    plants, plant = np.unique(owner[is_free], return_inverse=True)
    place = np.full(len(owner), -1)
    place[is_free] = plant
    kw = np.bincount(plant, available[is_free], len(plants)) * kva
    cuts = CurtailedShares((diagonal(kva / kw) @ select(place, len(plants)).T).tocsr())
    fixed = float(np.nansum((available - r.p_max)[~is_free])) * kva
    return replace(opf, terms=(*opf.terms, Sharing(cuts, plants, kw, kw, fixed, fairness)))


def without_reliefs(net: Network) -> Network:
    own = [device for device in net.devices if not device.name.startswith(_RELIEF)]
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


def notes_on_shedding(opf: Opf) -> list[str]:
    names = [opf.circuit.net.loads[k].name for k in np.flatnonzero(_is_anchored(opf)).tolist()]
    return [
        f"These loads alone hold a neutral's voltage, and are not shed: {listed(names)}."
    ] * bool(names)


def share_fields(opf: Opf, flow: Flow | None, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a result that sharing adds or changes."""
    if (sharing := opf.term(Sharing)) is None:
        return {}
    net, is_shed = fields["network"], opf.objective == "shed"
    changed: dict[str, Any] = {"fairness": sharing.fairness, "network": without_reliefs(net)}
    for name, column in (("devices", "device"), ("changes", "name"), ("broken_as_found", "name")):
        is_own = [not text.startswith(_RELIEF) for text in fields[name][column]]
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
