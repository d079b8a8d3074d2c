"""A private OpenDSS engine, which lives for one read.

This goes through OpenDSSDirect.py's low-level library. Its wrapped contexts are never freed, and
its getters leave out many properties or round them to text.
"""

import cmath
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from opendssdirect import dss

from opfrelax._arrays import Array
from opfrelax.errors import InputError

_FFI, _LIB = dss.dss_ffi, dss._api_util.lib_unpatched
_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowForms", "AllowDOScmd")
_BOILERPLATE = re.compile(
    r"Error \d+ Reported From OpenDSS Intrinsic Function:|Error Description:"
    r"|Previous error message follows\."
)
_LOCK = threading.RLock()  # the permissions belong to the process, not to a context
# The library refills these, and grows them as needed. They are only used under the lock.
_FLOATS, _FLOAT_COUNT = _FFI.new("double**"), _FFI.new("int32_t[4]")
_INTEGERS, _INTEGER_COUNT = _FFI.new("int32_t**"), _FFI.new("int32_t[4]")
_TEXTS = _FFI.typeof("char***"), _FFI.typeof("int32_t[4]")


class EngineError(InputError):
    def __init__(self, number: int, message: str) -> None:
        super().__init__(" ".join(_BOILERPLATE.sub("", message).split()))
        self.number = number


@contextmanager
def private_engine() -> Iterator["Engine"]:
    """A new context that cannot change directory or start programs."""
    with _LOCK:
        allowed = {name: getattr(_LIB, f"DSS_Get_{name}")() for name in _PERMISSIONS}
        for name in allowed:
            getattr(_LIB, f"DSS_Set_{name}")(False)
        context = _LIB.ctx_New()
        try:
            yield Engine(context)
        finally:
            _LIB.ctx_Dispose(context)
            for name, value in allowed.items():
                getattr(_LIB, f"DSS_Set_{name}")(value)


class Engine:
    """Methods take the names of functions in the DSS C-API."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._error = _LIB.ctx_Error_Get_NumberPtr(context)
        self._elements: dict[str, list[Element]] = {}

    def call(self, function: str, *args: Any) -> Any:
        result = getattr(_LIB, f"ctx_{function}")(self._context, *args)
        if number := self._error[0]:
            self._error[0] = 0
            raise EngineError(number, _text(_LIB.ctx_Error_Get_Description(self._context)))
        return result

    def run(self, command: str) -> None:
        self.call("Text_Set_Command", command.encode())

    def work_in(self, folder: Path) -> None:
        self.call("DSS_Set_DataPath", bytes(folder))

    def text(self, function: str, *args: Any) -> str:
        return _text(self.call(function, *args))

    def texts(self, function: str) -> list[str]:
        return _texts(lambda *result: self.call(function, *result))

    def floats(self, function: str) -> list[float]:
        return _floats(lambda *result: self.call(function, *result))

    def node_volts(self) -> dict[tuple[str, int], complex]:
        """The solved voltage at each (bus, node)."""
        names = (name.lower().rpartition(".") for name in self.texts("Circuit_Get_AllNodeNames"))
        volts = np.array(self.floats("Circuit_Get_AllBusVolts")).view(complex).tolist()
        return {(bus, int(node)): v for (bus, _, node), v in zip(names, volts, strict=True)}

    @cached_property
    def classes(self) -> list[str]:
        return [name.lower() for name in self.texts("DSS_Get_Classes")]

    def defined(self, kind: str) -> list["Element"]:
        """The circuit elements of one class. The next command may invalidate them."""
        index = self.classes.index(kind) + 1
        handles = _LIB.Obj_GetListPointer(self._context, index)
        count = _LIB.Obj_GetCount(self._context, index)
        return [Element(self, kind, handles[k]) for k in range(count)]

    def current_elements(self, kind: str) -> list["Element"]:
        """Those that are enabled."""
        return [element for element in self.defined(kind) if element.integer("enabled")]

    def elements(self, kind: str) -> list["Element"]:
        """`current_elements`, kept. Only for use once the script has ended."""
        if kind not in self._elements:
            self._elements[kind] = self.current_elements(kind)
        return self._elements[kind]

    def carries_power(self, kind: str) -> bool:
        self.call("DSS_SetActiveClass", kind.encode())
        return self.text("ActiveClass_Get_ActiveClassParent") in ("TPDClass", "TPCClass")


class Element:
    """A circuit element. Properties go by their lower-case OpenDSS names."""

    def __init__(self, engine: Engine, kind: str, handle: Any) -> None:
        self.kind = kind
        self._engine = engine
        self._handle = handle
        self._index = properties(kind)
        self._name = ""
        self._terminals: list[tuple[str, tuple[int, ...]]] = []

    def number(self, name: str) -> float:
        return float(_LIB.Obj_GetFloat64(self._handle, self._index[name]))

    def integer(self, name: str) -> int:
        return int(_LIB.Obj_GetInt32(self._handle, self._index[name]))

    def numbers(self, name: str) -> list[float]:
        return _floats(_LIB.Obj_GetFloat64Array, self._handle, self._index[name])

    def integers(self, name: str) -> list[int]:
        return _integers(_LIB.Obj_GetInt32Array, self._handle, self._index[name])

    def linked(self, name: str) -> str:
        """The full name of the object that a property refers to, if any."""
        handle = _LIB.Obj_GetObject(self._handle, self._index[name])
        return _full_name(handle) if handle else ""

    def linked_element(self, name: str, kind: str = "") -> "Element | None":
        """The object that a property refers to. By default its class has the property's name."""
        handle = _LIB.Obj_GetObject(self._handle, self._index[name])
        return Element(self._engine, kind or name, handle) if handle else None

    def order_set(self, name: str) -> int:
        """When the script last set a property, counted from 1; or 0 if it never did."""
        return int(_LIB.Obj_GetPropSeqPtr(self._handle)[self._index[name]])

    def variables(self) -> dict[str, float]:
        """The state of a generator, PV system or storage unit, by lower-case name."""
        names = map(str.lower, _texts(_LIB.Alt_PCE_Get_VariableNames, self._handle))
        return dict(zip(names, _floats(_LIB.Alt_PCE_Get_VariableValues, self._handle), strict=True))

    def solar_dispatch(self) -> complex:
        """The kW and kvar that a PV system is set to give. No property holds them."""
        self._engine.call("PVSystems_Set_idx", _LIB.Obj_GetIdx(self._handle))
        return complex(*(self._engine.call(f"PVSystems_Get_{unit}") for unit in ("kW", "kvar")))

    def generator_dispatch(self) -> complex:
        """The kW and kvar that a generator is set to give in this step of a time series."""
        self._engine.call("Generators_Set_idx", _LIB.Obj_GetIdx(self._handle))
        return complex(*(self._engine.call(f"Generators_Get_{unit}") for unit in ("kW", "kvar")))

    def select_winding(self, winding: int) -> None:
        _LIB.Obj_SetInt32(self._handle, self._index["wdg"], winding, 0)

    @property
    def name(self) -> str:
        self._name = self._name or f"{self.kind}.{_text(_LIB.Obj_GetName(self._handle)).lower()}"
        return self._name

    @property
    def phases(self) -> int:
        return int(_LIB.Alt_CE_Get_NumPhases(self._handle))

    @property
    def conductor_count(self) -> int:
        """At each terminal."""
        return int(_LIB.Alt_CE_Get_NumConductors(self._handle))

    @property
    def buses(self) -> list[str]:
        """Each terminal's bus as it was given, with any node numbers."""
        return _texts(_LIB.Alt_CE_Get_BusNames, self._handle)

    @property
    def terminals(self) -> list[tuple[str, tuple[int, ...]]]:
        """For each terminal, its bus and the node of each conductor."""
        if not self._terminals:
            buses = self.buses
            nodes = tuple(_integers(_LIB.Alt_CE_Get_NodeOrder, self._handle))
            size = len(nodes) // len(buses)
            self._terminals = [
                (bus.partition(".")[0].lower(), nodes[k * size : (k + 1) * size])
                for k, bus in enumerate(buses)
            ]
        return self._terminals

    def is_open(self, terminal: int, conductor: int) -> bool:
        return bool(_LIB.Alt_CE_IsOpen(self._handle, terminal + 1, conductor + 1))

    @property
    def is_closed(self) -> bool:
        """On every conductor of its two terminals."""
        return not (self.is_open(0, -1) or self.is_open(1, -1))

    def admittance(self) -> Array:
        """The primitive admittance over every conductor of every terminal, in siemens."""
        y = self._phasors(_LIB.Alt_CE_Get_YPrim)
        if not cmath.isfinite(sum(y.tolist())):
            raise InputError(f"{self.name} has no finite admittance: a rating or impedance is 0")
        size = round(len(y) ** 0.5)
        return y.reshape(size, size).T

    def volts(self) -> Array:
        return self._phasors(_LIB.Alt_CE_Get_Voltages)

    def amps(self) -> Array:
        """The solved current into each conductor."""
        return self._phasors(_LIB.Alt_CE_Get_Currents)

    def _phasors(self, function: Any) -> Array:
        return np.array(_floats(function, self._handle)).view(complex)


def admittances(elements: Sequence[Element], size: int) -> Array:
    """The primitive admittances of elements with `size` conductors each, stacked."""
    data = bytearray()
    for element in elements:
        _FLOAT_COUNT[0] = 0
        _LIB.Alt_CE_Get_YPrim(_FLOATS, _FLOAT_COUNT, element._handle)
        data += _FFI.buffer(_FLOATS[0], 8 * _FLOAT_COUNT[0])
    return np.frombuffer(data, complex).reshape(len(elements), size, size).mT


@cache
def properties(kind: str) -> dict[str, int]:
    """A class's property names, in order, with their indices."""
    with private_engine() as engine:
        engine.run("new circuit.names")
        handle = _LIB.Obj_New(engine._context, engine.classes.index(kind) + 1, b"x", True, True)
        _LIB.Obj_Activate(handle, True)
        names = engine.texts("DSSElement_Get_AllPropertyNames")
    return {name.lower(): index for index, name in enumerate(names, 1)}


@cache
def keywords(kind: str) -> list[str]:
    """The name of every "Command" or "Option", in the order that settles abbreviations."""
    with private_engine() as engine:
        count = engine.call(f"DSS_Executive_Get_Num{kind}s")
        return [engine.text(f"DSS_Executive_Get_{kind}", k + 1).lower() for k in range(count)]


def _full_name(handle: Any) -> str:
    return f"{_text(_LIB.Obj_GetClassName(handle))}.{_text(_LIB.Obj_GetName(handle))}".lower()


def _text(pointer: Any) -> str:
    return str(_FFI.string(pointer).decode(errors="replace")) if pointer else ""


def _floats(function: Any, *args: Any) -> list[float]:
    _FLOAT_COUNT[0] = 0
    function(_FLOATS, _FLOAT_COUNT, *args)
    values: list[float] = _FFI.unpack(_FLOATS[0], _FLOAT_COUNT[0]) if _FLOAT_COUNT[0] else []
    return values


def _integers(function: Any, *args: Any) -> list[int]:
    _INTEGER_COUNT[0] = 0
    function(_INTEGERS, _INTEGER_COUNT, *args)
    count = _INTEGER_COUNT[0]
    values: list[int] = _FFI.unpack(_INTEGERS[0], count) if count else []
    return values


def _texts(function: Any, *args: Any) -> list[str]:
    data, size = map(_FFI.new, _TEXTS)
    function(data, size, *args)
    values = list(map(_text, _FFI.unpack(data[0], size[0]))) if size[0] else []
    _LIB.DSS_Dispose_PPAnsiChar(data, size[1])
    return values
