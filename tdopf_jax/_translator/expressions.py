"""Element-wise expressions, simplified as they are built."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

ARITHMETIC = {
    "max": "larger({}, {})",
    "min": "smaller({}, {})",
    "abs": "magnitude({})",
    "sqrt": "square_root({})",
    "log": "logarithm({})",
    "round": "nearest({})",
}
"""By JAX primitive, the functions that every kernel calls by the same name."""
_COMMUTATIVE = ("add", "mul")


@dataclass(eq=False)
class Value:
    """A number if it has no `size`, and else an array."""

    name: str
    operation: str
    operands: tuple["Operand", ...] = ()
    size: str | None = None
    indices: bool = False
    loop: str | None = None
    """The length of the loop that computes it."""
    lines: Callable[[], list[str]] | None = None
    effect: bool = False

    @property
    def type(self) -> str:
        return "Indices" if self.indices else "Vector" if self.size else "V"


Operand = Value | float | str
"""A string is a constant that C++ has a name for."""


class Expressions:
    """Those of one C++ scope, in the order in which they were made."""

    def __init__(self, numbers: Iterator[int]) -> None:
        self._numbers = numbers
        self._statements: list[Value] = []
        self._known: dict[tuple[Any, ...], Value] = {}

    def _value(self, operation: str, *operands: Operand, **about: Any) -> Value:
        return Value(f"t{next(self._numbers)}", operation, operands, **about)

    def _add(self, operation: str, *operands: Operand, **about: Any) -> Value:
        """Equal expressions are one statement."""
        compared = frozenset(operands) if operation in _COMMUTATIVE else operands
        key = (operation, about.get("size"), compared)
        if key not in self._known:
            self._known[key] = self._value(operation, *operands, **about)
            self._statements.append(self._known[key])
        return self._known[key]

    def elementwise(self, operation: str, *operands: Operand) -> Operand:
        """Products with 0 and 1 are folded away, and signs move outward so that more is equal."""
        again = self.elementwise
        expression: tuple[Any, ...] = (operation, *operands)
        match expression:
            case "select_n", _, a, b if a == b:
                return a
            case ("mul", 0.0, _) | ("mul", _, 0.0) | ("div", 0.0, _):
                return 0.0
            case ("mul", 1.0, a) | ("mul" | "div", a, 1.0):
                return a
            case ("add", 0.0, a) | ("add" | "sub", a, 0.0):
                return a
            case "neg", float(a):
                return -a
            case "mul", float(a), float(b):
                return a * b
            case ("sub", 0.0, a) | ("mul", -1.0, a) | ("mul", a, -1.0):
                return again("neg", a)
            case "neg", Value(operation="neg", operands=(a,)):
                return a
            case "add", a, Value(operation="neg", operands=(b,)):
                return again("sub", a, b)
            case "add", Value(operation="neg", operands=(b,)), a:
                return again("sub", a, b)
            case "sub", a, Value(operation="neg", operands=(b,)):
                return again("add", a, b)
            case "sub", Value(operation="neg", operands=(a,)), b:
                return again("neg", again("add", a, b))
            case "mul", Value(operation="neg", operands=(a,)), b:
                return again("neg", again("mul", a, b))
            case "mul", a, Value(operation="neg", operands=(b,)):
                return again("neg", again("mul", a, b))
            case "div", a, b if a != 1.0:
                # Division is slow, and a quotient's derivatives all share one reciprocal.
                return again("mul", a, again("div", 1.0, b))
        size = next((v.size for v in operands if isinstance(v, Value) and v.size), None)
        return self._add(operation, *operands, size=size, loop=size)
