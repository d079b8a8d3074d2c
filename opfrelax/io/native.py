"""opfrelax's own JSON format, which gives back exactly the network that was written.

Keys are the fields of the components, and those at their defaults are left out.
What a field may hold is left to the network's own validation.
"""

import dataclasses
import json
import re
import reprlib
from collections import Counter
from collections.abc import Collection, Iterable
from functools import cache
from pathlib import Path
from typing import Any

from opfrelax.errors import InputError
from opfrelax.io.parsing.text import read_text
from opfrelax.network import components, controls, costs, devices
from opfrelax.network._frozen import NAME_FIELDS
from opfrelax.network.load_model import LoadModel, LoadPiece
from opfrelax.network.model import Network
from opfrelax.network.validation import ALL_GROUPS, GROUPS

FORMAT = "opfrelax-network"
VERSION = 3  # earlier ones lack some fields, whose defaults give them their meaning

# The tags are part of the format: they stay when a class is renamed.
TYPES: dict[str, type] = {
    "bus": components.Bus,
    "source": components.Source,
    "line": components.Line,
    "switch": components.Switch,
    "regulator": components.Regulator,
    "two_port": components.TwoPort,
    "transformer": components.Transformer,
    "winding": components.Winding,
    "shunt": components.Shunt,
    "load": devices.Load,
    "capacitor": devices.Capacitor,
    "inverter": devices.Inverter,
    "generator": devices.Generator,
    "flexible_load": devices.FlexibleLoad,
    "regulator_control": controls.RegulatorControl,
    "capacitor_control": controls.CapacitorControl,
    "inverter_control": controls.InverterControl,
    "unmodelled_control": controls.UnmodelledControl,
    "polynomial": costs.PolynomialCost,
    "piecewise": costs.PiecewiseCost,
    "load_model": LoadModel,
    "load_piece": LoadPiece,
}
_TAGS = {kind: tag for tag, kind in TYPES.items()}
_SETTINGS = ("name", "kind", "base_mva")
_MOST_DEPTH = 8
_TAPPED = "rated_amps rated_kva from_amps_ratio tap tap_range tap_side"
_NEW_IN_VERSION_2 = {
    "bus": "start_vm_pu start_va_deg",
    "source": "pq_limits returns grounded amps",
    "line": _TAPPED,
    "two_port": _TAPPED,
    "switch": "rated_amps rated_kva from_amps_ratio z_ohm y_siemens",
    "regulator": "rated_amps rated_kva from_amps_ratio",
    "transformer": "rated_kva",
    "capacitor": "step_settings",
    "inverter": "available_kw kw_max kvar_min kvar_max wake_kw",
    "generator": "pq_limits solar dc_from dc_loss_kw dc_loss_percent"
    " kwh stored_kwh min_kwh rated_kw charge_efficiency discharge_efficiency",
}
_NEW_IN = {2: _NEW_IN_VERSION_2, 3: {"line": "locked", "switch": "locked"}}

_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False)
# Characters that editors take for line ends, and halves of characters that UTF-8 cannot hold.
_TO_ESCAPE = re.compile("[\x85\u2028\u2029\ud800-\udfff]")
_SPLIT_CHARACTER = re.compile("[\ud800-\udbff][\udc00-\udfff]")


@cache
def _defaults(kind: type) -> dict[str, Any]:
    return {field.name: field.default for field in dataclasses.fields(kind)}


def dumps(net: Network, version: int = VERSION) -> str:
    """The network as JSON text, one component a line. An old version leaves out newer fields."""
    writer = _Writer(version)
    if version == 1 and net.kind != "multiphase":  # its readers left tie lines out
        switches = (b for b in net.branches if isinstance(b, components.Switch))
        ties = {switch.name for switch in switches if switch.z_ohm and not switch.closed}
        net = net.replace(branches=[b for b in net.branches if b.name not in ties])
    groups = {
        group: [_ENCODER.encode(writer.record(part)) for part in getattr(net, group)]
        for group in (ALL_GROUPS if version >= 3 else GROUPS)
    }
    head = {"format": FORMAT, "version": version} | {key: getattr(net, key) for key in _SETTINGS}
    entries = [f'"{key}": {_ENCODER.encode(value)}' for key, value in head.items()]
    entries += _block("notes", "[]", [_ENCODER.encode(note) for note in net.notes])
    entries += _block("load_models", "{}", [f'"{k}": {text}' for text, k in writer.models.items()])
    for group, lines in groups.items():
        entries += _block(group, "[]", lines)
    text = "{\n" + ",\n".join(f"  {entry}" for entry in entries) + "\n}\n"
    if _SPLIT_CHARACTER.search(text):
        raise InputError("a name or note holds a surrogate pair, which JSON would join into one")
    return _TO_ESCAPE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def _block(key: str, brackets: str, lines: list[str]) -> list[str]:
    body = ",\n".join(f"    {line}" for line in lines)
    return [f'"{key}": {brackets[0]}\n{body}\n  {brackets[1]}'] if lines else []


class _Writer:
    def __init__(self, version: int) -> None:
        later = [new for since, new in _NEW_IN.items() if since > version]
        self._omitted = {tag: " ".join(new.get(tag, "") for new in later).split() for tag in TYPES}
        self.models: dict[str, str] = {}  # each distinct load model's text, and its key
        self._key_by_identity: dict[int, str] = {}

    def record(self, part: Any) -> dict[str, Any]:
        kind: type = type(part)
        if kind not in _TAGS:
            raise InputError(f"a {kind.__name__} cannot be saved: the format has no such type")
        record = {"type": _TAGS[kind]}
        for field, default in _defaults(kind).items():
            value = getattr(part, field)
            # Equal is not enough: -0.0 and 0 must not come back as 0.0.
            if not (value is default or (value == default and repr(value) == repr(default))):
                record[field] = self._encode(value)
        for field in self._omitted[record["type"]]:
            record.pop(field, None)
        return record

    def _encode(self, value: Any) -> Any:
        if value is None or isinstance(value, str | float | int):
            return value
        if isinstance(value, complex):
            return {"re": value.real, "im": value.imag}
        if isinstance(value, tuple):
            return [self._encode(entry) for entry in value]
        return self._model_key(value) if isinstance(value, LoadModel) else self.record(value)

    def _model_key(self, model: LoadModel) -> str:
        if id(model) not in self._key_by_identity:
            text = _ENCODER.encode(self.record(model))
            key = self.models.setdefault(text, f"model{len(self.models) + 1}")
            self._key_by_identity[id(model)] = key
        return self._key_by_identity[id(model)]


def read(path: Path) -> Network:
    document = _parse(read_text(path))
    _check_format(document)
    known = ("format", "version", *_SETTINGS, "notes", "load_models", *ALL_GROUPS)
    _check_keys(document, "the top level", known, ("buses", "sources"))
    reader = _Reader(document.get("load_models", {}))
    fields = {key: document[key] for key in _SETTINGS if key in document}
    fields |= {group: reader.group(group, _list(document, group)) for group in ALL_GROUPS}
    return Network(**fields, notes=_list(document, "notes"))


class _Repeating(dict[str, Any]):
    """An object with a key given twice. It is reported later, when its place is known."""

    key: str


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        record = _Repeating(pairs)
        record.key = Counter(key for key, _ in pairs).most_common(1)[0][0]
    return record


def _parse(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        on_last_line = "\n" not in text[error.pos :].rstrip() and not error.msg.startswith("Extra")
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not valid JSON "
            f"({error.msg.removesuffix(' at')}){'; the file may be cut off' * on_last_line}"
        ) from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply to be a network") from None
    except ValueError:
        raise InputError("the JSON holds a number with too many digits") from None


def _check_format(document: Any) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'not an opfrelax network: it lacks "format": "{FORMAT}"')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f'"version" must be a whole number from 1, not {_shown(version)}')
    if version > VERSION:
        raise InputError(
            f"the file has format version {_shown(version)}, and this opfrelax reads up to "
            f"{VERSION}: upgrade opfrelax"
        )


def _check_keys(
    record: dict[str, Any], place: str, known: Collection[str], required: Iterable[str]
) -> None:
    if isinstance(record, _Repeating):
        raise InputError(f"{place}: the key {_shown(record.key)} is given twice")
    for key in record:
        if key not in known:
            raise InputError(f"{place}: unknown key {_shown(key)}; expected {', '.join(known)}")
    for key in required:
        if key not in record:
            raise InputError(f"{place}: the key {key!r} is missing")


def _list(document: dict[str, Any], key: str) -> list[Any]:
    value = document.get(key, [])
    if not isinstance(value, list):
        raise InputError(f"{key}: must be a list, not {_shown(value)}")
    return value


def _shown(value: Any) -> str:
    return reprlib.repr(dict(value) if isinstance(value, dict) else value)


class _Reader:
    def __init__(self, models: Any) -> None:
        if not isinstance(models, dict):
            raise InputError(f"load_models: must be an object, not {_shown(models)}")
        _check_keys(models, "load_models", models, ())
        self._models: dict[str, LoadModel] = {}
        for key, record in models.items():
            self._models[key] = self._part(record, f"load_models[{_shown(key)}]", LoadModel)

    def group(self, group: str, records: list[Any]) -> list[Any]:
        allowed = ALL_GROUPS[group]
        return [self._part(record, f"{group}[{k}]", allowed) for k, record in enumerate(records)]

    def _part(self, record: Any, place: str, allowed: Any = object, depth: int = 0) -> Any:
        if not isinstance(record, dict):
            raise InputError(f"{place}: must be an object, not {_shown(record)}")
        if isinstance(record.get("name"), str):
            place += f" {record['name'][:80]!r}"
        kind = _tagged_type(record, place, allowed)
        _check_keys(record, place, *_keys(kind))
        if any(isinstance(record.get(key), bool) for key in NAME_FIELDS):
            raise InputError(f"{place}: a name must be text")  # or true would pass as a number
        fields = {
            key: self._decode(value, f"{place}, {key}", depth + 1)
            for key, value in record.items()
            if key != "type"
        }
        if isinstance(key := fields.get("model"), str):
            if key not in self._models:
                raise InputError(f"{place}, model: load_models has no {_shown(key)}")
            fields["model"] = self._models[key]
        return kind(**fields)

    def _decode(self, value: Any, place: str, depth: int) -> Any:
        if not isinstance(value, list | dict):
            return value
        if depth > _MOST_DEPTH:
            raise InputError(f"{place}: nested past the limit of {_MOST_DEPTH}")
        if isinstance(value, list):
            return tuple([self._decode(entry, place, depth + 1) for entry in value])
        if "re" in value or "im" in value:
            return _complex(value, place)
        return self._part(value, place, depth=depth)


def _tagged_type(record: dict[str, Any], place: str, allowed: Any) -> type:
    tag = record.get("type")
    if isinstance(tag, str) and tag in TYPES and issubclass(TYPES[tag], allowed):
        return TYPES[tag]
    tags = ", ".join(name for name, kind in TYPES.items() if issubclass(kind, allowed))
    found = f"unknown type {_shown(tag)}" if "type" in record else "the key 'type' is missing"
    raise InputError(f"{place}: {found}; expected {tags}")


@cache
def _keys(kind: type) -> tuple[Collection[str], list[str]]:
    """The keys that a record may have, and those that it must."""
    fields = _defaults(kind)
    required = [field for field, default in fields.items() if default is dataclasses.MISSING]
    return dict.fromkeys(("type", *fields)), required


def _complex(record: dict[str, Any], place: str) -> complex:
    _check_keys(record, place, ("re", "im"), ("re", "im"))
    if not all(type(part) in (float, int) and abs(part) < 1e308 for part in record.values()):
        raise InputError(f"{place}: 're' and 'im' must be finite numbers")
    return complex(record["re"], record["im"])
