"""Runs a parsed case file and gives back its variables."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.matpower import functions, indexing, limits, operators, syntax
from opfrelax.io.matpower.columns import INDEX_FUNCTIONS
from opfrelax.io.matpower.values import (
    CellArray,
    Struct,
    Value,
    is_empty,
    is_true,
    matrix,
    number,
    scalar,
)

_FIELD_WORK = 200  # cells that take as long to copy as one field of a struct


class _LocatedError(InputError):
    """An error that already names its line."""


@contextmanager
def _at(line: int) -> Iterator[None]:
    try:
        yield
    except _LocatedError:
        raise
    except InputError as error:
        raise _LocatedError(f"line {line}: {error}") from None


def run(program: syntax.MFile) -> Struct:
    interpreter = _Interpreter()
    interpreter.run(program.body)
    return interpreter.variables


class _Interpreter:
    def __init__(self) -> None:
        self.variables: Struct = {}
        self._ends: list[int] = []
        self._work = 0
        self._returned = False

    def run(self, body: Sequence[syntax.Statement]) -> None:
        for statement in body:
            if self._returned:
                return
            if isinstance(statement, syntax.If):
                self.run(self._chosen(statement))
                continue
            with _at(statement.line):
                if isinstance(statement, syntax.Assign):
                    self._assign(statement.target, statement.value)
                elif isinstance(statement, syntax.NameColumns):
                    self._name_columns(statement.names, statement.function)
                elif statement.name == "return":
                    self._returned = True
                else:
                    for function, numbers in INDEX_FUNCTIONS.items():
                        self._name_columns(list(numbers), function)

    def _chosen(self, statement: syntax.If) -> Sequence[syntax.Statement]:
        for line, condition, body in statement.branches:
            with _at(line):
                if condition is None or is_true(self._evaluate(condition)):
                    return body
        return []

    def _name_columns(self, names: Sequence[str], function: str) -> None:
        numbers = INDEX_FUNCTIONS[function].values()
        if len(names) > len(numbers):
            raise InputError(f"{function} gives {len(numbers)} results, not {len(names)}")
        self._charge(_FIELD_WORK * len(names))
        self.variables |= {name: scalar(n) for name, n in zip(names, numbers, strict=False)}

    def _assign(self, target: syntax.Reference, expression: syntax.Expression) -> None:
        value = self._copy(self._evaluate(expression))
        *parents, field = target.path
        if target.arguments is not None:
            old = self._lookup(target.path)
            array = np.zeros((0, 0)) if old is None else matrix(old)
            subscripts = self._subscripts(array, target.arguments)
            if isinstance(expression, syntax.Brackets) and not expression.rows:
                value, work = indexing.delete(array, subscripts), array.size
            else:
                value, work = indexing.put(array, subscripts, matrix(value))
            self._charge(work)
        self._struct_at(parents)[field] = value

    def _struct_at(self, path: Sequence[str]) -> Struct:
        struct = self.variables
        for name in path:
            if name not in struct or is_empty(struct[name]):
                struct[name] = {}
            inner = struct[name]
            if not isinstance(inner, dict):
                raise InputError(f"{name!r} is not a struct")
            struct = inner
        return struct

    def _lookup(self, path: Sequence[str]) -> Value | None:
        value: Value | None = self.variables
        for name in path:
            value = value.get(name) if isinstance(value, dict) else None
        return value

    def _copy(self, value: Value, depth: int = 0) -> Value:
        """Each variable owns its matrices, so that writing to a part can be done in place."""
        if depth > limits.MOST_DEPTH:
            raise InputError(f"structs are nested past the limit of {limits.MOST_DEPTH}")
        if isinstance(value, dict):
            self._charge(_FIELD_WORK * len(value))
            return {name: self._copy(field, depth + 1) for name, field in value.items()}
        return self._charged(value).copy() if isinstance(value, np.ndarray) else value

    def _charge(self, cells: int) -> None:
        self._work += cells
        if self._work > limits.MOST_WORK:
            raise InputError(f"the file computes past the limit of {limits.MOST_WORK:,} numbers")

    def _charged(self, array: Array) -> Array:
        limits.check_shape(*array.shape)
        self._charge(array.size)
        return array

    def _evaluate(self, node: syntax.Expression) -> Value:
        match node:
            case syntax.Constant():
                return node.value
            case syntax.Reference():
                return self._reference(node)
            case syntax.Chain():
                return self._chain(node)
            case syntax.Unary():
                value = self._evaluate(node.operand)
                for operator in node.operators:
                    value = self._charged(operators.unary(operator, value))
                return value
            case syntax.Range():
                start, *step, stop = (number(self._evaluate(bound)) for bound in node.bounds)
                return self._charged(operators.span(start, step[0] if step else 1.0, stop))
            case syntax.Brackets(is_cell=True):
                cells = (self._evaluate(e) for _, row in node.rows for e in row)
                return CellArray(tuple(cell if isinstance(cell, str) else "" for cell in cells))
            case syntax.Brackets():
                return self._matrix(node)
            case syntax.End() if self._ends:
                return scalar(self._ends[-1])
        raise InputError("':' and 'end' can stand only in the subscripts of a matrix")

    def _reference(self, node: syntax.Reference) -> Value:
        value = self._lookup(node.path)
        if value is None:
            return self._call(".".join(node.path), node.arguments or [])
        if node.arguments is None:
            return value
        subscripts = self._subscripts(matrix(value), node.arguments)
        return self._charged(indexing.pick(matrix(value), subscripts))

    def _call(self, name: str, nodes: Sequence[syntax.Expression]) -> Value:
        arguments = [self._evaluate(node) for node in nodes]
        self._charge(sum(a.size for a in arguments if isinstance(a, np.ndarray)))
        result = functions.call(name, arguments)
        return self._charged(result) if isinstance(result, np.ndarray) else result

    def _subscripts(self, array: Array, nodes: Sequence[syntax.Expression]) -> indexing.Subscripts:
        subscripts: list[Array | None] = []
        for node, end in zip(nodes, indexing.extents(array, len(nodes)), strict=True):
            self._ends.append(end)
            subscript = None if isinstance(node, syntax.Colon) else matrix(self._evaluate(node))
            self._ends.pop()
            self._charge(end if subscript is None else subscript.size)
            subscripts.append(subscript)
        return subscripts

    def _chain(self, node: syntax.Chain) -> Value:
        value = self._evaluate(node.first)
        for operator, operand in node.rest:
            if operator not in ("&&", "||"):
                value = self._charged(operators.binary(operator, value, self._evaluate(operand)))
                continue
            decided = is_true(scalar(number(value))) == (operator == "||")
            last = value if decided else self._evaluate(operand)
            value = np.array([[is_true(scalar(number(last)))]])
        return value

    def _matrix(self, node: syntax.Brackets) -> Array:
        blocks: list[Array] = []
        for line, row in node.rows:
            with _at(line):
                block = self._charged(operators.join([matrix(self._evaluate(e)) for e in row], 1))
                if block.size and blocks and block.shape[1] != blocks[0].shape[1]:
                    raise InputError(
                        f"a row of {block.shape[1]} columns follows rows of {blocks[0].shape[1]}"
                    )
            blocks += [block] if block.size else []
        return self._charged(operators.join(blocks, 0))
