"""The same network with every power some times larger."""

from dataclasses import fields, replace

import numpy as np

import opfrelax as opf

_POWERS = {"kw", "kvar", "kva", "kwh", "amps", "siemens"}


def in_units(net, factor):
    """Impedances fall by as much, so the voltages stay. The base stays too."""

    def scaled(part):
        changes = {}
        for name, value in ((f.name, getattr(part, f.name)) for f in fields(part)):
            words = set(name.split("_"))
            if value is None or isinstance(value, bool) or "ratio" in words:
                continue
            if "cost" in words:
                terms = [c * factor ** (1 - k) for k, c in enumerate(value.coefficients)]
                changes[name] = opf.PolynomialCost(terms)
            elif words & _POWERS or "ohm" in words:
                changes[name] = (np.array(value) * factor ** (-1 if "ohm" in words else 1)).tolist()
        return replace(part, **changes)

    kinds = "sources", "branches", "shunts", "loads", "devices"
    return net.replace(**{kind: [scaled(part) for part in getattr(net, kind)] for kind in kinds})
