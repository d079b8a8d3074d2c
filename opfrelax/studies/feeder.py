"""One network in a worker, with what is built once for all of its scenarios."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from opfrelax._arrays import Array
from opfrelax.api import solve
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports, compile_ports
from opfrelax.modelling.changes import on_same_circuit
from opfrelax.network.controls import target_of
from opfrelax.network.model import Network
from opfrelax.powerflow.concerns import Concerns, among
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.tables import totals
from opfrelax.problem.dispatch import dispatched
from opfrelax.problem.opf import Opf
from opfrelax.problem.requirements import Requirements
from opfrelax.relaxations.settings import Settings
from opfrelax.result import Result
from opfrelax.search.bound import Bound
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving.methods import Request
from opfrelax.solving.portfolio.methods import Method
from opfrelax.solving.priorities import Priorities
from opfrelax.solving.remedies import unexplained
from opfrelax.solving.report import assumptions
from opfrelax.solving.run import solved
from opfrelax.studies import kept
from opfrelax.studies.rows import SOLVE_COLUMNS, Row, setpoint_cells, with_notes
from opfrelax.studies.scaling import Scaling
from opfrelax.studies.together import Together, applies

_T = TypeVar("_T")
_IN_REQUEST = ("method", "objective", "loads", "vmin", "vmax", "gap", "budget")
_IN_REQUIREMENTS = ("ganged", "ratings", "max_unbalance")
_IN_SETTINGS = ("solver", "time_limit", "solver_options")


def request_of(options: Mapping[str, Any]) -> Request:
    """The request that these options of `solve` make, with its defaults."""
    given: dict[str, Any] = {"method": "auto", **(solve.__kwdefaults__ or {}), **options}
    settings = Settings(*(given[name] for name in _IN_SETTINGS))
    requirements = Requirements(*(given[name] for name in _IN_REQUIREMENTS))
    return Request(
        **{name: given[name] for name in _IN_REQUEST},
        settings=settings,
        requirements=requirements,
        priorities=Priorities(),
        fairness=given["fairness"],
    )


def is_plain(options: Mapping[str, Any]) -> bool:
    """Whether `solve` would begin with the fast path, on the network as it is."""
    known = set(options) <= {*_IN_REQUEST, *_IN_REQUIREMENTS, *_IN_SETTINGS}
    known = known and options.get("objective") != "shed"
    return known and options.get("method", "auto") in ("auto", "gradient")


@dataclass(frozen=True)
class Feeder:
    net: Network
    columns: Sequence[str]  # of the factors
    options: Mapping[str, Any]  # of `solve`
    setpoints: bool = False
    keep: tuple[str, ...] = ()

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(self.net, self.columns)

    @cached_property
    def request(self) -> Request:
        return request_of(self.options)

    @cached_property
    def _opf(self) -> Opf:
        opf = self.request.opf(self.net)
        opf.circuit.open_circuit  # noqa: B018  # so that the scenarios inherit it, and the factors
        return opf

    @property
    def circuit(self) -> Circuit:
        return self._opf.circuit

    @cached_property
    def _together(self) -> Together | None:
        if self.scaling.moves_limits or not applies(self._opf):
            return None
        return Together(self._opf, self.scaling, self.request.loads, self.request.gap)

    @cached_property
    def concerns(self) -> Concerns:
        return Concerns(self._opf.ports)

    @cached_property
    def _assumptions(self) -> tuple[str, ...]:
        """What every bound in a batch assumes."""
        return assumptions(Bound(), Problem(self._opf))

    def problem(self, net: Network, objective: str | None) -> Opf:
        """The OPF of a network that differs from this one only in its loads and devices."""
        request = self.request
        ports = compile_ports(on_same_circuit(self.circuit, net), request.loads)
        return Opf.of(ports, objective, request.vmin, request.vmax, request.requirements)

    def local_controls(self, ports: Ports, off: Collection[str] = ()) -> LocalControls:
        """The controls that act, but for those of the devices that `off` names."""
        held = self.options.get("controls") != "local"
        return LocalControls(ports, {*map(target_of, self.net.controls)} if held else off)

    @cached_property
    def dispatched(self) -> frozenset[str]:
        """The names of what may be moved."""
        options = self.options
        is_local = options.get("controls") == "local"
        return dispatched(self.net, options.get("dispatch"), options.get("discrete", ()), is_local)

    @cached_property
    def _last(self) -> dict[bytes, Any]:
        return {}

    def remembered(self, key: bytes, make: Callable[[], _T]) -> _T:
        """What `make` gives, which is kept until another key is asked for."""
        if key not in self._last:
            self._last.clear()
            self._last[key] = make()
        made: _T = self._last[key]
        return made

    def solve_batch(self, factors: Array) -> dict[int, Row]:
        """The rows of those scenarios that the batch proves optimal."""
        found = self._together.solve(factors) if self._together else {}
        return {k: self._proven_row(search, factors[k]) for k, search in found.items()}

    def _proven_row(self, search: Search, factors: Array) -> Row:
        assert search.best is not None and search.gap is not None
        flow = search.best.flow
        row: Row = {"status": "optimal", "method": search.method, "objective": search.best.value}
        row |= {"lower_bound": search.bound.value, "gap": search.gap, **totals(flow)}
        row |= self.flow_cells(flow, factors)
        return with_notes(row, [*self.concerns.notes(flow, flow.ports.ranges), *self._assumptions])

    def flow_cells(self, flow: Flow, factors: Array) -> Row:
        """The further columns of a row that has only a flow."""
        row: Row = {}
        if self.setpoints:
            ports, own = flow.ports, flow.ports.devices
            names = [self.net.devices[k].name for k in ports.owner[own]]
            power = 0.0 - flow.port_power[own] * flow.circuit.kva
            row |= setpoint_cells(names, flow.circuit.nodes.number[ports.plus[own]], power)
        if self._has_unserved_load:
            scaled = self.problem(self.scaling.network(factors), "loss").ports
            row["unserved_kw"] = scaled.unserved_kw
        if "voltages" in self.keep:
            row |= kept.voltage_cells(flow)
        if "loads" in self.keep:
            row |= kept.input_cells(self.scaling.network(factors))
        return row

    @cached_property
    def _has_unserved_load(self) -> bool:
        return bool(self._opf.ports.unserved_kw)

    def solve_one(self, factors: Array) -> Row:
        return self.row_of(net := self.scaling.network(factors), self.result(net))

    def row_of(self, net: Network, result: Result) -> Row:
        row: Row = {c: cell for c in SOLVE_COLUMNS if (cell := getattr(result, c)) is not None}
        if result.status == "optimal" and result.bounds == "OPF":
            del row["message"]  # it would only say the gap again
        if self.setpoints:
            devices = result.devices
            row |= setpoint_cells(
                list(devices.device), devices.phase, devices.kw + 1j * devices.kvar
            )
            row |= {f"tap:{name}": float(tap) for name, tap in result.taps.to_numpy()[:, :2]}
            row |= {f"closed:{name}": float(closed) for name, closed in result.switches.to_numpy()}
        if result.unserved_kw:
            row["unserved_kw"] = result.unserved_kw
        row |= self._kept(net, result)
        return with_notes(row, [*among(result.notes), *result.assumptions])

    def _kept(self, net: Network, result: Result) -> Row:
        makers = {
            "voltages": lambda: kept.bus_cells(result, "vm_pu", "va_deg"),
            "prices": lambda: kept.bus_cells(result, "price_kw", "price_kvar"),
            "loads": lambda: kept.input_cells(net),
            "exactness": lambda: kept.exactness_cells(net, result, self.options),
        }
        return {name: cell for kind in self.keep for name, cell in makers[kind]().items()}

    @unexplained()
    def result(self, net: Network) -> Result:
        if not is_plain(self.options):
            return solve(net, **self.options)
        request = self.request
        problem = Problem(self.problem(net, request.objective), request.settings)
        search = request.search_of(problem, request.new_clock())
        return solved(search, Method(request.method))
