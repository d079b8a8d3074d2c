"""An OpenDSS script that gives a model's own controls new settings."""

from collections.abc import Iterator, Sequence
from typing import Any

from opfrelax.errors import InputError
from opfrelax.io.opendss.syntax import literal
from opfrelax.network.controls import CapacitorControl, Control, InverterControl, RegulatorControl

_HEADER = "! Settings from opfrelax. Compile the master file, redirect to this one, and solve."
_PROPERTIES = {
    RegulatorControl: "volts=vreg band=band r_volts=r x_volts=x z_volts=ldc_z "
    "reverse_volts=revvreg reverse_band=revband",
    CapacitorControl: "on=onsetting off=offsetting",
}
_CURVES = (
    ("volt_var", "vvc_curve1", "deltaq_factor"),
    ("volt_watt", "voltwatt_curve", "deltap_factor"),
)
WIDEST_PU = (0.0, 3.0)  # OpenDSS carries a curve's end segments on, and this is as far as matters


def script(before: Sequence[Control], after: Sequence[Control], gains: Sequence[float]) -> str:
    """`gains` are the loop gains of the volt-var and the volt-watt curves."""
    commands = dict[str, None]()
    for old, new in zip(before, after, strict=True):
        if old != new:
            edits = _curves(new, gains) if isinstance(new, InverterControl) else _panel(old, new)
            commands |= dict.fromkeys(edits)
    return "\n".join([_HEADER, *commands]) + "\n"


def _element(name: str) -> str:
    if name.partition(".")[0] not in ("regcontrol", "capcontrol", "invcontrol"):
        raise InputError(f"the control {name!r} is not an element of an OpenDSS model")
    return literal(name)


def _panel(old: Any, new: Any) -> Iterator[str]:
    pairs = (pair.split("=") for pair in _PROPERTIES[type(new)].split())
    edits = [
        f"{name}={getattr(new, f)!r}" for f, name in pairs if getattr(new, f) != getattr(old, f)
    ]
    yield f"edit {_element(new.name)} {' '.join(edits)}"


def _curves(control: InverterControl, gains: Sequence[float]) -> Iterator[str]:
    """OpenDSS moves a plant a share of the way to its curve. Too large a share swings for ever."""
    owner = control.name
    for (field, name, factor), gain in zip(_CURVES, gains, strict=True):
        if points := getattr(control, field):
            ends = (WIDEST_PU[0], points[0][1]), (WIDEST_PU[1], points[-1][1])
            x, y = (" ".join(map(repr, own)) for own in zip(ends[0], *points, ends[1], strict=True))
            curve = f"opf_{owner.partition('.')[2]}_{field}"
            shape = f"npts={len(points) + 2} xarray=[{x}] yarray=[{y}]"
            yield f"new {literal(f'xycurve.{curve}')} {shape}"
            yield f"edit {_element(owner)} {name}={literal(curve)} {factor}={1 / (1 + gain):.2g}"
