"""Convex relaxations of optimal power flow.

The names in `__all__` are the public interface; every other module is private. Each name is
imported on first use, so that `import opfrelax` loads no solver.
"""

from importlib import import_module
from typing import Any

_MODULES = {
    "comparison.api": "compare",
    "errors": "ConvergenceError InputError ValidationError",
    "exactness.api": "Certificate certify",
    "relaxations.maps": "bfm_to_bim bim_to_bfm",
    "gradient.agents": "AgentRun run_agents",
    "io.files": "read write",
    "io.pandapower": "to_pandapower",
    "io.results": "read_result write_result",
    "network.components": "Bus Line Regulator Shunt Source Switch Transformer TwoPort Winding",
    "network.controls": "CapacitorControl InverterControl RegulatorControl",
    "network.costs": "PiecewiseCost PolynomialCost",
    "network.devices": "Capacitor FlexibleLoad Generator Inverter Load",
    "network.load_model": "LoadModel LoadPiece",
    "network.model": "Network",
    "flow": "power_flow",
    "proof.api": "Check check",
    "result": "PowerFlow Result",
    "scheduling.api": "Battery Controller Schedule schedule",
    "solving.build": "Model build",
    "solving.stack": "stack",
    "modelling.per_unit": "PerUnit per_unit",
    "api": "solve",
    "solving.verify": "verify",
    "studies.envelopes.api": "Envelopes envelopes",
    "studies.settings.api": "settings",
    "studies.settings.result": "ControlSettings",
    "studies.hosting.api": "hosting",
    "studies.profiles": "profiles",
    "studies.api": "hosting_capacity study",
}
_SUBMODULES = ("plot", "transforms", "uncertainty")
_HOME = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted([*_HOME, *_SUBMODULES])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"opfrelax.{name}")
    if name not in _HOME:
        raise AttributeError(f"module 'opfrelax' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"opfrelax.{_HOME[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
