"""States who may be cut, for shedding and for fair curtailment."""

from dataclasses import replace

import numpy as np

from opfrelax._arrays import diagonal, select
from opfrelax.errors import InputError
from opfrelax.modelling.changes import on_same_circuit
from opfrelax.network.devices import Generator
from opfrelax.problem.curves import OnCurves
from opfrelax.problem.opf import Opf
from opfrelax.problem.sharing import CurtailedShares, Fairness, Sharing
from opfrelax.problem.shedding import Relief
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.solving.priorities import Priorities
from opfrelax.solving.shares import RELIEF, is_anchored


def shedding(opf: Opf, priorities: Priorities, fairness: Fairness | None) -> Opf:
    """Return the OPF of least shed load. Load that no source reaches counts as shed."""
    ports, circuit, net = opf.ports, opf.circuit, opf.circuit.net
    priority = np.array([priorities.of_load.get(load.name, 1.0) for load in net.loads])
    kw, owner = np.array([load.kw for load in net.loads]), ports.owner[ports.loads]
    live_kw = np.bincount(owner, ports.laws.nominal.real * circuit.kva, len(kw))
    live_kw = np.where(np.isclose(live_kw, kw, 1e-9, 0), kw, live_kw)
    dearest = priority[np.isfinite(priority)].max(initial=1)
    dark = float(np.minimum(priority, dearest) @ (kw - live_kw).clip(0))
    loads = np.flatnonzero((live_kw > 0) & np.isfinite(priority) & ~is_anchored(opf))
    sharing = Sharing(None, loads, live_kw[loads], priority[loads] * live_kw[loads], dark, fairness)
    if not len(port := np.flatnonzero(np.isin(owner, loads))):
        return replace(opf, objective="shed", terms=(*opf.terms, sharing))
    idle = [
        Generator(
            f"{RELIEF}{k}", circuit.nodes.bus_name[node], phases=[int(circuit.nodes.number[node])]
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
