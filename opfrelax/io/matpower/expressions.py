"""Parses MATLAB expressions, with its precedence and its white-space rules inside brackets."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from opfrelax.errors import InputError
from opfrelax.io.matpower import limits
from opfrelax.io.matpower.lexer import Token, labels_in, tokenize, unquoted
from opfrelax.io.matpower.syntax import (
    Brackets,
    Chain,
    Colon,
    Constant,
    End,
    Expression,
    Range,
    Reference,
    Unary,
)

_LEVELS = ("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./")  # loosest first
_LEVEL_OF = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols.split()}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_DESCRIPTIONS = {"eof": "end of the file", "\n": "end of the line"}


class ExpressionParser:
    def __init__(self, source: str) -> None:
        self._tokens = tokenize(source)
        self._ahead: deque[Token] = deque()
        self._open: list[Token] = []

    def peek(self, offset: int = 0) -> Token:
        while len(self._ahead) <= offset:
            self._ahead.append(next(self._tokens, None) or self._ahead[-1])
        return self._ahead[offset]

    def take(self, kind: str | None = None) -> Token:
        token = self.peek()
        if token.kind == "eof" or kind not in (None, token.kind):
            raise self.unexpected()
        return self._ahead.popleft()

    def accept(self, *kinds: str) -> Token | None:
        return self.take() if self.peek().kind in kinds else None

    def unexpected(self) -> InputError:
        token = self.peek()
        if token.kind == "eof" and self._open:
            opened = self._open[-1]
            return InputError(
                f"line {opened.line}: {opened.text!r} is never closed; the file may be cut off"
            )
        what = _DESCRIPTIONS.get(token.kind) or repr(token.text[:40])
        return InputError(f"line {token.line}: unexpected {what}")

    @contextmanager
    def nested(self) -> Iterator[Token]:
        """Take the token that opens a bracket or a block."""
        token = self.take()
        if len(self._open) >= limits.MOST_DEPTH:
            raise InputError(f"line {token.line}: nested past the limit of {limits.MOST_DEPTH}")
        self._open.append(token)
        yield token
        self._open.pop()

    def expression(self, loosest: int = 0) -> Expression:
        left = self._signed()
        while (level := self._binary_level()) >= loosest:
            rest = []
            while self._binary_level() == level:
                rest.append((self.take().kind, self.expression(level + 1)))
            if level != _LEVEL_OF[":"]:
                left = Chain(left, rest)
            elif len(rest) <= 2:
                left = Range([left, *(bound for _, bound in rest)])
            else:
                raise InputError(f"line {self.peek().line}: a range has at most three parts")
        return left

    def reference(self) -> Reference:
        path = [self.take("name").text]
        while self._attached("."):
            self.take()
            path.append(self.take("name").text)
        if len(path) > limits.MOST_DEPTH:
            raise InputError(
                f"line {self.peek().line}: nested past the limit of {limits.MOST_DEPTH}"
            )
        return Reference(path, self._arguments() if self._attached("(") else None)

    def _in_matrix(self) -> bool:
        return bool(self._open) and self._open[-1].kind in ("[", "{")

    def _attached(self, kind: str) -> bool:
        return self.peek().kind == kind and not (self.peek().spaced and self._in_matrix())

    def _binary_level(self) -> int:
        token = self.peek()
        # [1 -2] has two elements; [1 - 2] and [1-2] have one.
        may_be_sign = token.kind in ("+", "-") and token.spaced and self._in_matrix()
        if may_be_sign and not self.peek(1).spaced:
            return -1
        return _LEVEL_OF.get(token.kind, -1)

    def _prefixes(self) -> list[str]:
        operators = []
        while token := self.accept("+", "-", "~", "!"):
            operators.append(token.kind)
        return operators[::-1]

    def _signed(self) -> Expression:
        """Powers bind tighter than a sign before them: -2^2 is -4, and 2^-1 is 0.5."""
        signs = self._prefixes()
        base = self._primary()
        transposes = []
        while self.accept("'", ".'"):
            transposes.append("'")
        base = _unary(transposes, base)
        powers = []
        while token := self.accept("^", ".^"):
            exponent_signs = self._prefixes()
            powers.append((token.kind, _unary(exponent_signs, self._primary())))
            if exponent_signs and self.peek().kind in ("^", ".^"):  # MATLAB and Octave disagree
                raise InputError(f"line {token.line}: put brackets in this chain of powers")
        return _unary(signs, Chain(base, powers) if powers else base)

    def _primary(self) -> Expression:
        token = self.peek()
        if token.kind == "number":
            return Constant(np.array([[float(self.take().text.lower().replace("d", "e"))]]))
        if token.kind == "text":
            return Constant(unquoted(self.take().text))
        if token.text == "end":
            self.take()
            return End()
        if token.kind == "name":
            return self.reference()
        if token.kind in ("[", "{"):
            return self._brackets()
        if token.kind != "(":
            raise self.unexpected()
        with self.nested():
            inner = self.expression()
            self.take(")")
        return inner

    def _arguments(self) -> list[Expression]:
        arguments: list[Expression] = []
        with self.nested():
            while not self.accept(")"):
                if arguments:
                    self.take(",")
                arguments.append(Colon() if self.accept(":") else self.expression())
        return arguments

    def _brackets(self) -> Brackets:
        rows: list[tuple[int, list[Expression]]] = []
        with self.nested() as opening:
            closing = _CLOSING[opening.kind]
            while not self.accept(closing):
                if run := self.accept("rows", "texts"):
                    value = labels_in(run.text) if run.rows is None else [run.rows]
                    rows.append((run.line, [Constant(part) for part in value]))
                elif not self.accept(";", "\n"):
                    rows.append((self.peek().line, self._row(closing)))
        return Brackets(rows, is_cell=opening.kind == "{")

    def _row(self, closing: str) -> list[Expression]:
        elements = []
        while True:
            elements.append(self.expression())
            separated = self.accept(",") or self.peek().spaced
            if self.peek().kind in (";", "\n", closing):
                return elements
            if not separated:
                raise self.unexpected()


def _unary(operators: list[str], operand: Expression) -> Expression:
    return Unary(operators, operand) if operators else operand
