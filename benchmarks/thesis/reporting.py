"""The printed figures, and ours beside them in Markdown."""

import csv
from pathlib import Path

import opfrelax as opf

_PRINTED = Path(__file__).parents[2] / "data" / "thesis"


def printed(table):
    """A printed table's rows by network, with the figures as text."""
    with (_PRINTED / f"{table}.csv").open(encoding="utf-8") as file:
        return {row["network"]: row for row in csv.DictReader(file)}


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(map(table_row, lines))


def table_row(cells):
    return f"| {' | '.join(map(str, cells))} |"


def shown(value, form):
    return "none" if value is None else format(value, form)


def beside(ours, theirs):
    return f"{ours} [{theirs}]"


def relax(net, method, solver="CLARABEL", time_limit=30, **options):
    """The relaxation as it stands, or None if the method refuses the network's size."""
    try:
        model = opf.build(net, method, **options)
    except opf.InputError as error:
        if "dense block" in str(error):
            return None
        raise
    return model.solve(solver, time_limit=time_limit)


def seconds(result):
    """Building and solving. The thesis has no power flow to confirm the answer."""
    return result.seconds["build"] + result.seconds["solve"]
