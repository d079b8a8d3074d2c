"""A comparison as it is printed: in rounded figures, and as a LaTeX table that needs no package."""

import math
import re

import pandas as pd

_HEADS = "Network,Method,Bound,Objective,Gap (%),Exact,Rank ratio,Loop (deg),Seconds".split(",")  # noqa: SIM905
_ESCAPES = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line's \\, these two would be its options
    "*": "{*}",
}


def cells(table: pd.DataFrame) -> list[list[str]]:
    """The heads, and then each row without its message."""

    def shown(value: float, form: str) -> str:
        return "" if math.isnan(value) else format(value, form)

    return [_HEADS] + [
        [
            row["network"],
            row["method"],
            shown(row["relaxation_bound"], ".7g"),
            shown(row["objective"], ".7g"),
            shown(100 * row["gap"], "z.2f"),
            {True: "yes", False: "no"}.get(row["exact"], ""),
            shown(row["rank_ratio"], ".0e"),
            shown(row["loop_residual"], ".2f"),
            shown(row["seconds"], ".2f"),
        ]
        for row in table.to_dict("records")
    ]


def _escaped(text: str) -> str:
    return "".join(_ESCAPES.get(c, c) for c in re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text))


def to_latex(table: pd.DataFrame) -> str:
    head, *rows = ([_escaped(cell) for cell in row] for row in cells(table))
    lines = [r"\begin{tabular}{llrrrcrrr}", r"\hline", " & ".join(head) + r" \\", r"\hline"]
    for row, message in zip(rows, table["message"], strict=True):
        said = rf"\multicolumn{{7}}{{p{{0.6\linewidth}}}}{{{_escaped(message)}}}"
        if any(row[2:]):
            lines.append(" & ".join(row) + r" \\")
            row = ["", ""]
        lines += [" & ".join([*row[:2], said]) + r" \\"] * bool(message)
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
