"""Splits MATLAB text into tokens. A run of plain table rows becomes one token, for speed."""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.matpower import limits


class Token(NamedTuple):
    """`kind` is "number", "name", "text", "rows", "texts", "eof", or else the symbol itself."""

    kind: str
    text: str
    line: int
    spaced: bool  # after white space, which separates the elements of a matrix
    rows: Array | None = None


_BLANK = r"[^\S\n]"
_COMMENT = r"[%#][^\n]*+"
_GAP = re.compile(rf"(?:{_BLANK}++|{_COMMENT}|\.\.\.[^\n]*+\n?(?:{_BLANK}*+{_COMMENT}\n)*+)*+")
_QUOTED = r"'(?:[^'\n]++|'')*+'" + r'|"(?:[^"\n]++|"")*+"'
_TEXT = re.compile(_QUOTED)
_WORD = re.compile(
    r"(?P<number>(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z]\w*)"
    r"|\.[*/^']|[=~!<>]=|&&|\|\||.",
    re.DOTALL,
)
_BLOCK_MARK = re.compile(rf"^{_BLANK}*+[%#]([{{}}]){_BLANK}*+$", re.MULTILINE)

_PLAIN = r"[-+]?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+|[Ii]nf|NaN)"
_ROW_END = rf"[ \t]*+,?+[ \t]*+(?:[;\n]|{_COMMENT})(?:[ \t;\n]++|{_COMMENT})*+"
_RUNS = {
    "[": re.compile(rf"(?:{_PLAIN}(?:(?:[ \t]*+,[ \t]*+|[ \t]++){_PLAIN})*+{_ROW_END})++"),
    "{": re.compile(rf"(?:(?:{_QUOTED}){_ROW_END})++"),
}
_RUN_WEIGHT = 10  # tokens that take as long as the smallest run
_OPERAND_ENDS = {"number", "name", "text", ")", "]", "}", "'", ".'"}


def tokenize(source: str) -> Iterator[Token]:
    source = _without_block_comments(source)
    brackets: list[str] = []
    position, line, count, previous = 0, 1, 0, "\n"
    while count <= limits.MOST_TOKENS:
        start = _GAP.match(source, position).end()  # type: ignore[union-attr]  # may be empty
        line += source.count("\n", position, start)
        if start == len(source):
            yield Token("eof", "", line, True)
            return
        inside = brackets[-1] if brackets else ""
        token = _next_token(source, start, line, start > position, inside, previous)
        yield token
        if token.kind in ("(", "[", "{"):
            brackets.append(token.kind)
        elif token.kind in (")", "]", "}") and brackets:
            brackets.pop()
        position, previous = start + len(token.text), token.kind
        line += token.text.count("\n")
        count += 1 if token.rows is None else _RUN_WEIGHT
    raise InputError(
        f"line {line}: past the limit of {limits.MOST_TOKENS:,} tokens outside plain table rows"
    )


def _next_token(
    source: str, start: int, line: int, spaced: bool, inside: str, previous: str
) -> Token:
    starts_row = inside in _RUNS and previous in (inside, ";", "\n")
    if starts_row and (run := _RUNS[inside].match(source, start)):
        if inside == "{":
            return Token("texts", run[0], line, spaced)
        return Token("rows", run[0], line, spaced, _plain_rows(run[0], line))
    transposes = previous in _OPERAND_ENDS and not (spaced and inside in _RUNS)
    if source[start] == '"' or (source[start] == "'" and not transposes):
        if text := _TEXT.match(source, start):
            return Token("text", text[0], line, spaced)
        raise InputError(f"line {line}: a quote is never closed")
    word = _WORD.match(source, start)
    assert word
    return Token(word.lastgroup or word[0], word[0], line, spaced)


def unquoted(text: str) -> str:
    return text[1:-1].replace(2 * text[0], text[0])


def labels_in(run: str) -> tuple[str, ...]:
    """The texts of a "texts" token, without its comments."""
    return tuple(unquoted(text) for text in re.findall(rf"({_QUOTED})|{_COMMENT}", run) if text)


def _plain_rows(run: str, line: int) -> Array:
    bare = re.sub(_COMMENT, "", run).replace(",", " ")
    try:
        return np.loadtxt(io.StringIO(bare.replace(";", "\n")), ndmin=2, comments=None)
    except ValueError:
        pass  # the pattern admits only numbers, so the rows differ in length
    widths = (
        (number, len(row.split()))
        for number, text in enumerate(bare.split("\n"), line)
        for row in text.split(";")
        if row.strip()
    )
    _, first = next(widths)
    line, width = next(entry for entry in widths if entry[1] != first)
    raise InputError(f"line {line}: a row of {width} columns follows rows of {first}")


def _without_block_comments(source: str) -> str:
    """Shrink each %{ … %} block to bare comment lines, so that line numbers hold."""
    if "%{" not in source and "#{" not in source:
        return source
    kept: list[str] = []
    position = depth = 0
    for mark in _BLOCK_MARK.finditer(source):
        if mark[1] == "{":
            if depth == 0:
                kept.append(source[position : mark.start()])
                position = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                kept.append("%\n" * source.count("\n", position, mark.end()) + "%")
                position = mark.end()
    if depth:
        line = source.count("\n", 0, position) + 1
        raise InputError(f"line {line}: a block comment is never closed")
    return "".join(kept) + source[position:]
