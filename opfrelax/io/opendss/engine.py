"""A private OpenDSS engine, which lives for one read."""

import cmath
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, partial
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.opendss.library import FFI, LIB, LOCK, floats, integers, text, texts

Terminal: TypeAlias = tuple[str, tuple[int, ...]]  # a bus, and the node of each conductor

_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowForms", "AllowDOScmd")
_BOILERPLATE = re.compile(
    r"Error \d+ Reported From OpenDSS Intrinsic Function:|Error Description:"
    r"|Previous error message follows\."
)


class EngineError(InputError):
    def __init__(self, number: int, message: str) -> None:
        super().__init__(" ".join(_BOILERPLATE.sub("", message).split()))
        self.number = number


@contextmanager
def private_engine() -> Iterator["Engine"]:
    """A new context that cannot change directory or start programs."""
    with _confined():
        engine = Engine(LIB.ctx_New())
        try:
            yield engine
        finally:
            engine.dispose()


@contextmanager
def _confined() -> Iterator[None]:
    with LOCK:
        allowed = {name: getattr(LIB, f"DSS_Get_{name}")() for name in _PERMISSIONS}
        for name in allowed:
            getattr(LIB, f"DSS_Set_{name}")(False)
        try:
            yield
        finally:
            for name, value in allowed.items():
                getattr(LIB, f"DSS_Set_{name}")(value)


class Engine:
    """Methods take the names of functions in the DSS C-API."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._error = LIB.ctx_Error_Get_NumberPtr(context)
        self._elements: dict[str, list[Element]] = {}

    def dispose(self) -> None:
        self._elements.clear()  # they refer back, and would wait for the garbage collector
        LIB.ctx_Dispose(self._context)

    def call(self, function: str, *args: Any) -> Any:
        result = getattr(LIB, f"ctx_{function}")(self._context, *args)
        if number := self._error[0]:
            self._error[0] = 0
            raise EngineError(number, text(LIB.ctx_Error_Get_Description(self._context)))
        return result

    def run(self, command: str) -> None:
        self.call("Text_Set_Command", command.encode())

    def work_in(self, folder: Path) -> None:
        self.call("DSS_Set_DataPath", bytes(folder))

    def text(self, function: str, *args: Any) -> str:
        return text(self.call(function, *args))

    def texts(self, function: str) -> list[str]:
        return texts(partial(self.call, function))

    def floats(self, function: str) -> list[float]:
        return floats(partial(self.call, function))

    def node_volts(self) -> dict[tuple[str, int], complex]:
        """The solved voltage at each (bus, node)."""
        names = [name.lower().rpartition(".") for name in self.texts("Circuit_Get_AllNodeNames")]
        volts = np.array(self.floats("Circuit_Get_AllBusVolts")).view(complex).tolist()
        return dict(zip([(bus, int(node)) for bus, _, node in names], volts, strict=True))

    def of_each_bus(self, name: str) -> list[Any]:
        """A property such as "kVBase", in the order of the buses' names."""
        handles = LIB.Alt_Bus_GetListPtr(self._context)
        count = self.call("Circuit_Get_NumBuses")
        getter = partial(getattr(LIB, f"Alt_Bus_Get_{name}"), self._context)
        return list(map(getter, FFI.unpack(handles, count))) if count else []

    @cached_property
    def classes(self) -> list[str]:
        return [name.lower() for name in self.texts("DSS_Get_Classes")]

    def defined(self, kind: str, enabled: bool | None = None) -> list["Element"]:
        """The circuit elements of one class. The next command may invalidate them."""
        index = self.classes.index(kind) + 1
        if not (count := LIB.Obj_GetCount(self._context, index)):
            return []
        array = LIB.Obj_GetListPointer(self._context, index)
        handles = FFI.unpack(array, count)
        if enabled is not None:
            states = integers(LIB.Batch_GetInt32, array, count, properties(kind)["enabled"])
            handles = [
                h for h, state in zip(handles, states, strict=True) if bool(state) == enabled
            ]
        return [Element(self, kind, handle) for handle in handles]

    def current_elements(self, *kinds: str) -> list["Element"]:
        """The enabled elements of those classes."""
        return [element for kind in kinds for element in self.defined(kind, enabled=True)]

    def elements(self, *kinds: str) -> list["Element"]:
        """`current_elements`, kept. Only for use once the script has ended."""
        for kind in kinds:
            if kind not in self._elements:
                self._elements[kind] = self.current_elements(kind)
        return [element for kind in kinds for element in self._elements[kind]]

    def named(self, kind: str, name: str) -> "Element | None":
        handle = LIB.Obj_GetHandleByName(self._context, self.classes.index(kind) + 1, name.encode())
        return Element(self, kind, handle) if handle else None

    def option(self, name: str) -> str:
        self.run(f"get {name}")
        return self.text("Text_Get_Result")

    def carries_power(self, kind: str) -> bool:
        self.call("DSS_SetActiveClass", kind.encode())
        return self.text("ActiveClass_Get_ActiveClassParent") in ("TPDClass", "TPCClass")


class Element:
    """A circuit element. Properties go by their lower-case OpenDSS names."""

    __slots__ = ("_engine", "_index", "_name", "handle", "kind", "known_terminals")

    def __init__(self, engine: Engine, kind: str, handle: Any) -> None:
        self.kind = kind
        self._engine = engine
        self.handle = handle
        self._index = properties(kind)
        self._name = ""
        self.known_terminals: list[Terminal] = []

    def number(self, name: str) -> float:
        return float(LIB.Obj_GetFloat64(self.handle, self._index[name]))

    def integer(self, name: str) -> int:
        return int(LIB.Obj_GetInt32(self.handle, self._index[name]))

    def flag(self, name: str) -> bool:
        """For arithmetic, since the engine's true is -1."""
        return bool(self.integer(name))

    def text(self, name: str) -> str:
        """In lower case."""
        pointer = LIB.Obj_GetAsString(self.handle, self._index[name])
        return text(FFI.gc(pointer, LIB.DSS_Dispose_String)).lower()

    def numbers(self, name: str) -> list[float]:
        return floats(LIB.Obj_GetFloat64Array, self.handle, self._index[name])

    def integers(self, name: str) -> list[int]:
        return integers(LIB.Obj_GetInt32Array, self.handle, self._index[name])

    def linked(self, name: str) -> str:
        """The full name of the object that a property refers to, if any."""
        handle = LIB.Obj_GetObject(self.handle, self._index[name])
        return _full_name(handle) if handle else ""

    def is_linked(self, name: str) -> bool:
        return bool(LIB.Obj_GetObject(self.handle, self._index[name]))

    def linked_element(self, name: str, kind: str = "") -> "Element | None":
        """The object that a property refers to. By default its class has the property's name."""
        handle = LIB.Obj_GetObject(self.handle, self._index[name])
        return Element(self._engine, kind or name, handle) if handle else None

    def order_set(self, name: str) -> int:
        """When the script last set a property, counted from 1; or 0 if it never did."""
        return int(LIB.Obj_GetPropSeqPtr(self.handle)[self._index[name]])

    def variable(self, name: str) -> float:
        """Of the state of a generator, PV system or storage unit."""
        return float(LIB.Alt_PCE_Get_VariableSValue(self.handle, name.encode()))

    def solar_dispatch(self) -> complex:
        """The kW and kvar that a PV system is set to give. No property holds them."""
        self._engine.call("PVSystems_Set_idx", LIB.Obj_GetIdx(self.handle))
        return complex(*(self._engine.call(f"PVSystems_Get_{unit}") for unit in ("kW", "kvar")))

    def generator_dispatch(self) -> complex:
        """The kW and kvar that a generator is set to give in this step of a time series."""
        self._engine.call("Generators_Set_idx", LIB.Obj_GetIdx(self.handle))
        return complex(*(self._engine.call(f"Generators_Get_{unit}") for unit in ("kW", "kvar")))

    def select_winding(self, winding: int) -> None:
        LIB.Obj_SetInt32(self.handle, self._index["wdg"], winding, 0)

    @property
    def name(self) -> str:
        self._name = self._name or f"{self.kind}.{text(LIB.Obj_GetName(self.handle)).lower()}"
        return self._name

    @property
    def phases(self) -> int:
        return int(LIB.Alt_CE_Get_NumPhases(self.handle))

    @property
    def conductor_count(self) -> int:
        """At each terminal."""
        return int(LIB.Alt_CE_Get_NumConductors(self.handle))

    @property
    def buses(self) -> list[str]:
        """Each terminal's bus as it was given, with any node numbers."""
        return texts(LIB.Alt_CE_Get_BusNames, self.handle)

    @property
    def terminals(self) -> list[Terminal]:
        if not self.known_terminals:
            self.keep_terminals(self.buses, tuple(integers(LIB.Alt_CE_Get_NodeOrder, self.handle)))
        return self.known_terminals

    def keep_terminals(self, buses: Sequence[str], nodes: tuple[int, ...]) -> None:
        size, start, self.known_terminals = len(nodes) // len(buses), 0, []
        for bus in buses:
            own = nodes[start : (start := start + size)]
            self.known_terminals.append((bus.partition(".")[0].lower(), own))

    def is_open(self, terminal: int, conductor: int) -> bool:
        return bool(LIB.Alt_CE_IsOpen(self.handle, terminal + 1, conductor + 1))

    def open_conductors(self) -> list[tuple[int, int]]:
        """Each as (terminal, conductor), counted from 0."""
        places = product(range(len(self.buses)), range(self.conductor_count))
        return [place for place in places if self.is_open(*place)]

    def closed_conductors(self) -> list[int]:
        """Those that are closed at every terminal."""
        opened = {conductor for _, conductor in self.open_conductors()}
        return [k for k in range(self.conductor_count) if k not in opened]

    def admittance(self) -> Array:
        """The primitive admittance over every conductor of every terminal, in siemens."""
        y = self._phasors(LIB.Alt_CE_Get_YPrim)
        if not cmath.isfinite(sum(y.tolist())):
            raise InputError(f"{self.name} has no finite admittance: a rating or impedance is 0")
        size = round(len(y) ** 0.5)
        return y.reshape(size, size).T

    def volts(self) -> Array:
        return self._phasors(LIB.Alt_CE_Get_Voltages)

    def amps(self) -> Array:
        """The solved current into each conductor."""
        return self._phasors(LIB.Alt_CE_Get_Currents)

    def _phasors(self, function: Any) -> Array:
        return np.array(floats(function, self.handle)).view(complex)


@cache
def _dictionary() -> Engine:
    """A context that only gives names. It is kept, since making one takes milliseconds."""
    engine = Engine(LIB.ctx_New())
    engine.run("new circuit.names")
    return engine


@cache
def properties(kind: str) -> dict[str, int]:
    """A class's property names, in order, with their indices."""
    with _confined():
        engine = _dictionary()
        handle = LIB.Obj_New(engine._context, engine.classes.index(kind) + 1, b"x", True, True)
        LIB.Obj_Activate(handle, True)
        names = engine.texts("DSSElement_Get_AllPropertyNames")
    return {name.lower(): index for index, name in enumerate(names, 1)}


@cache
def keywords(kind: str) -> list[str]:
    """The name of every "Command" or "Option", in the order that settles abbreviations."""
    with _confined():
        engine = _dictionary()
        count = engine.call(f"DSS_Executive_Get_Num{kind}s")
        return [engine.text(f"DSS_Executive_Get_{kind}", k + 1).lower() for k in range(count)]


def _full_name(handle: Any) -> str:
    return f"{text(LIB.Obj_GetClassName(handle))}.{text(LIB.Obj_GetName(handle))}".lower()
