"""Boolean formulas over named attributes. Python's parser reads them; nothing is executed."""

import ast
import keyword
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from privconv_plugin.arrays import Booleans
from privconv_plugin.errors import InputError

_Step = str | np.ufunc

_SYNTAX = (
    "Join attribute names with and, or, not and parentheses, and quote any name that is not one "
    "plain word: smoker and not 'over 65'."
)
_JOINS: dict[type[ast.AST], np.ufunc] = {
    ast.And: np.logical_and,
    ast.BitAnd: np.logical_and,
    ast.Or: np.logical_or,
    ast.BitOr: np.logical_or,
}


@dataclass(frozen=True)
class Formula:
    text: str
    attributes: tuple[str, ...]
    """In the order in which the text first names them."""
    _steps: tuple[_Step, ...]
    """Names and operators, in postfix order."""

    @classmethod
    def parse(cls, text: str) -> "Formula":
        source = " ".join(text.splitlines()).strip()
        try:
            steps = tuple(_postfix(ast.parse(source, mode="eval").body, source.encode()))
            tokens = tokenize.generate_tokens(iter([source]).__next__)
            if any(token.type == tokenize.COMMENT for token in tokens):
                raise SyntaxError
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"The query {text[:200]!r} cannot be read.", _SYNTAX) from None
        return cls(text, tuple(dict.fromkeys(s for s in steps if isinstance(s, str))), steps)

    def truth_table(self) -> Booleans:
        """The value at each index, whose bits are the attributes, the first being the highest."""
        count = len(self.attributes)
        bits = {
            name: np.tile(np.repeat([False, True], 1 << (count - 1 - position)), 1 << position)
            for position, name in enumerate(self.attributes)
        }
        stack: list[Booleans] = []
        for step in self._steps:
            if isinstance(step, str):
                stack.append(bits[step])
            else:
                stack[-step.nin :] = [step(*stack[-step.nin :])]
        return stack[0]


def quoted(name: str) -> str:
    """`name` as a formula must spell it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else repr(name)


def _postfix(node: ast.expr, source: bytes) -> Iterator[_Step]:
    match node:
        case ast.Name():
            # `node.id` is Unicode-normalised, and a column's name is not.
            yield source[node.col_offset : node.end_col_offset].decode()
        case ast.Constant(value=str(name)):
            yield name
        case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
            yield from _postfix(operand, source)
            yield np.logical_not
        case ast.BoolOp(op=join, values=[first, *others]):
            yield from _postfix(first, source)
            for other in others:
                yield from _postfix(other, source)
                yield _JOINS[type(join)]
        case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as operator, right=right):
            yield from _postfix(left, source)
            yield from _postfix(right, source)
            yield _JOINS[type(operator)]
        case _:
            raise SyntaxError
