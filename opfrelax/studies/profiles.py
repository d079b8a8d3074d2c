"""`opfrelax.profiles`: the shapes in a network's own file, as a scenario table."""

import math
import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from opfrelax._arrays import Array, sparse
from opfrelax.errors import InputError, naming, one_of
from opfrelax.io import engine_process, pandapower
from opfrelax.io.files import is_opendss
from opfrelax.io.pandapower.profiles import simbench_series
from opfrelax.io.parsing.text import assuming
from opfrelax.io.series import ShapeSeries

Kind: TypeAlias = Literal["daily", "yearly"]
Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

_READ_SHAPES = "opfrelax.io.opendss.shapes:read_shapes"


def profiles(
    source: Source,
    kind: Kind = "daily",
    *,
    step_minutes: float | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """The load shapes of an OpenDSS model, or the profiles of a SimBench net, as scenarios.

    Args:
        source: What `read` took.
        kind: "daily" or "yearly". Default: "daily".
        step_minutes: Each row is the mean over so many minutes. Default: the step of the finest
            shape.
        encoding: As for `read`. Default: "cp1252".

    Returns:
        A table for `study`, `envelopes` and `schedule`. Its `attrs["notes"]` say what it leaves
        out.

    Examples:
        >>> import opfrelax as opf
        >>> day = opf.profiles("Master.dss", step_minutes=30)  # doctest: +SKIP
        >>> table = opf.study("Master.dss", day)  # doctest: +SKIP
    """
    one_of("kind", kind, ("daily", "yearly"))
    if is_opendss(source):
        from opfrelax.io.opendss.shapes import read_shapes

        with assuming(encoding):
            return _table(read_shapes(str(source), kind), step_minutes)
    if pandapower.is_net(source):
        assert isinstance(source, Mapping)
        return _table(simbench_series(pandapower.Net(source), kind), step_minutes)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a {type(source).__name__} has no profiles; give the file that was read")
    with assuming(encoding), naming(path := Path(source)):
        if (net := pandapower.saved_net(path)) is None:
            path.stat()
            raise InputError("only OpenDSS models and SimBench's pandapower nets have profiles")
        return _table(simbench_series(net, kind), step_minutes)


def profiles_apart(case: str, kind: Kind, step_minutes: float | None = None) -> pd.DataFrame:
    """As `profiles`, with the OpenDSS engine in a child process."""
    if not is_opendss(case):
        return profiles(case, kind, step_minutes=step_minutes)
    call = engine_process.Call(case, _READ_SHAPES, {"master": case, "kind": kind})
    return _table(engine_process.run(call), step_minutes)


def _table(series: ShapeSeries, step_minutes: float | None) -> pd.DataFrame:
    values, minutes = np.column_stack(list(series.columns.values())), series.step_seconds / 60
    if step_minutes is not None:
        whole = len(values) * minutes
        if not (isinstance(step_minutes, Real) and minutes <= step_minutes <= whole):
            raise InputError(f"step_minutes must be from {minutes:g} to {whole:g} for these shapes")
        if not math.isclose(count := round(whole / step_minutes), whole / step_minutes):
            raise InputError(f"step_minutes must divide the shapes' {whole:g} minutes")
        width, minutes = step_minutes / minutes, step_minutes
        values = means_over(values, np.arange(count) * width, width)
    index: pd.Index[Any]
    if series.first is None:
        index = pd.Index(np.arange(1, len(values) + 1) * minutes / 60, name="hour")
    else:
        step = pd.Timedelta(minutes=minutes)
        index = pd.date_range(series.first, periods=len(values), freq=step, name="time")
    table = pd.DataFrame(values, index, list(series.columns), copy=False)
    table.attrs["notes"] = tuple(series.notes)
    return table


def means_over(rows: Array, start: Array, width: float) -> Array:
    """The mean of `rows`, which repeat, from each `start` for `width`. Both count in rows."""
    touched = np.floor(start)[:, None] + np.arange(math.ceil(width) + 1)
    overlap = np.minimum(touched + 1, start[:, None] + width) - np.maximum(touched, start[:, None])
    window, place = np.nonzero(overlap > 0)
    row = touched[window, place].astype(int) % len(rows)
    means: Array = (
        sparse(overlap[window, place] / width, window, row, (len(start), len(rows))) @ rows
    )
    return means
