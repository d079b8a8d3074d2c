"""The tables of the comparison: for each, its networks and the peers that can run them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from benchmarks.peers import balanced, multiphase

DISTOPF, BALANCED_PEERS = ("distopf",), ("pandapower", "pypower")


@dataclass(frozen=True)
class Problem:
    name: str
    make: Callable  # given a folder to write in, returns an object with `task` and `judge`
    peers: tuple[str, ...]


@dataclass(frozen=True)
class Table:
    job: str
    title: str
    objective: str
    problems: list[Problem]


def tables():
    return [
        Table("loss", "Least loss on multiphase feeders", "loss, kW", [*_least_loss()]),
        Table("cost", "Least cost on balanced feeders", "cost an hour", [*_least_cost()]),
        Table("curtailment", "Least curtailment of solar", "curtailment, kW", [*_curtailment()]),
        Table("supply", "Voltage reduction", "supply, kW", [*_voltage_reduction()]),
    ]


def _least_loss():
    for name in ("IEEE 13", "IEEE 123"):
        yield Problem(name, partial(multiphase.LeastLoss, name), (*DISTOPF, "textbook"))
        as_given = partial(multiphase.LeastLoss, name, constant_power=False)
        yield Problem(f"{name}, as given", as_given, DISTOPF)
    yield Problem("8500", partial(multiphase.LeastLoss, "8500"), DISTOPF)


def _least_cost():
    binding = {"case141": 0.955, "synthetic1000": 0.975}
    for name in ("case33bw", "case69", "case141", "case533mt_hi", "synthetic1000"):
        yield Problem(name, partial(balanced.LeastCost, name), BALANCED_PEERS)
        if vmin := binding.get(name):
            make = partial(balanced.LeastCost, name, vmin=vmin)
            yield Problem(f"{name}, vmin {vmin}", make, BALANCED_PEERS)


def _curtailment():
    for name in ("IEEE 13", "IEEE 123"):
        yield Problem(name, partial(multiphase.LeastCurtailment, name), DISTOPF)
    for name in ("case33bw", "case69", "case141"):
        yield Problem(name, partial(balanced.LeastCurtailment, name), BALANCED_PEERS)


def _voltage_reduction():
    for name in ("IEEE 13", "IEEE 123"):
        yield Problem(name, partial(multiphase.VoltageReduction, name), DISTOPF)
    for name in ("case33bw", "case69", "case141"):
        yield Problem(name, partial(balanced.VoltageReduction, name), BALANCED_PEERS)
