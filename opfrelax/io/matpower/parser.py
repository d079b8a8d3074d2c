"""Parses the statements that case files use, and refuses every other."""

from opfrelax.errors import InputError
from opfrelax.io.matpower.columns import INDEX_FUNCTIONS
from opfrelax.io.matpower.expressions import ExpressionParser
from opfrelax.io.matpower.lexer import Token
from opfrelax.io.matpower.syntax import Assign, Command, If, MFile, NameColumns, Statement

_SEPARATORS = (";", ",", "\n")
_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif", "")
_KEYWORDS = ("for", "parfor", "while", "switch", "try", "function", "global", "persistent")


def parse(source: str) -> MFile:
    return _Parser(source).program()


def _refusal(first: Token) -> InputError:
    return InputError(
        f"line {first.line}: the statement that starts with {first.text[:40]!r} is not supported; "
        "only assignments and 'if' are run (MATPOWER's savecase writes a plain file)"
    )


class _Parser(ExpressionParser):
    def program(self) -> MFile:
        self._skip_separators()
        outputs = self._header() if self.peek().text == "function" else []
        body = self._block()
        if outputs and self.peek().text in ("end", "endfunction"):
            self.take()
            self._skip_separators()
        if self.peek().kind != "eof":
            raise _refusal(self.peek())
        return MFile(outputs, body)

    def _header(self) -> list[str]:
        line = self.take().line
        outputs = self._names() if self.peek().kind == "[" else [self.take("name").text]
        if not (outputs and self.accept("=")):
            raise InputError(f"line {line}: the function returns no case")
        self.take("name")
        # The file's name counts, not this one, so `case9-copy` is common and harmless here.
        while not self.peek().spaced and self.accept("name", "number", "-", "."):
            pass
        if self.accept("(") and not self.accept(")"):
            raise InputError(f"line {line}: a case function takes no arguments")
        self._end_statement()
        return outputs

    def _block(self) -> list[Statement]:
        body = []
        self._skip_separators()
        while self.peek().text not in _BLOCK_ENDS:
            body.append(self._statement())
            self._end_statement()
        return body

    def _statement(self) -> Statement:
        first = self.peek()
        if first.text == "if":
            return self._if()
        if first.text in ("return", "define_constants"):
            self.take()
            self._skip_empty_call()
            return Command(first.line, first.text)
        if first.kind == "[":
            return self._name_columns(first.line)
        if first.kind != "name" or first.text in _KEYWORDS:
            raise _refusal(first)
        target = self.reference()
        if not self.accept("="):
            raise _refusal(first)
        return Assign(first.line, target, self.expression())

    def _name_columns(self, line: int) -> NameColumns:
        names = self._names()
        self.take("=")
        function = self.take("name").text
        if function not in INDEX_FUNCTIONS:
            known = ", ".join(INDEX_FUNCTIONS)
            raise InputError(
                f"line {line}: several results can come from {known}, not {function!r}"
            )
        self._skip_empty_call()
        return NameColumns(line, names, function)

    def _if(self) -> If:
        with self.nested() as opening:
            statement = If([(opening.line, self.expression(), self._block())])
            while self.peek().text == "elseif":
                statement.branches.append((self.take().line, self.expression(), self._block()))
            if self.peek().text == "else":
                statement.branches.append((self.take().line, None, self._block()))
            if self.peek().text not in ("end", "endif"):
                raise self.unexpected()
            self.take()
        return statement

    def _names(self) -> list[str]:
        names = []
        with self.nested():
            while token := self.accept("name", "~"):
                names.append(token.text)
                self.accept(",")
            self.take("]")
        return names

    def _skip_empty_call(self) -> None:
        if self.accept("("):
            self.take(")")

    def _end_statement(self) -> None:
        if self.peek().kind not in _SEPARATORS and self.peek().text not in _BLOCK_ENDS:
            raise self.unexpected()
        self._skip_separators()

    def _skip_separators(self) -> None:
        while self.accept(*_SEPARATORS):
            pass
