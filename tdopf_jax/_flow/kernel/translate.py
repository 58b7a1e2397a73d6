"""Write a scalar JAX function as straight-line C++ on SIMD lanes."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

_SPELLING = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "gt": "{} > {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "max": "larger({}, {})",
    "min": "smaller({}, {})",
    "rough_reciprocal": "rough_reciprocal({})",
    "sqrt": "square_root({})",
    "round": "nearest({})",
    "select_n": "choose({0}, {2}, {1})",
}
_NO_OPS = {"convert_element_type", "broadcast_in_dim", "copy", "stop_gradient"}


@dataclass(frozen=True, eq=False)
class _Node:
    operation: str
    operands: tuple["_Value", ...] = ()


_Value = _Node | float


@cache
def _node(operation: str, *operands: _Value) -> _Value:
    """Equal expressions are one object, and products with 0 and 1 are folded away."""
    expression: tuple[Any, ...] = (operation, *operands)
    match expression:
        case "select_n", _, a, b if a == b:
            return a
        case ("mul", 0.0, _) | ("mul", _, 0.0) | ("div", 0.0, _):
            return 0.0
        case ("mul", 1.0, a) | ("mul", a, 1.0) | ("add", 0.0, a) | ("add" | "sub", a, 0.0):
            return a
        case ("sub", 0.0, a) | ("mul", -1.0, a) | ("mul", a, -1.0):
            return _node("neg", a)
        case "neg", float(a):
            return -a
        case "mul", float(a), float(b):
            return a * b
        case "neg", _Node("neg", (a,)):
            return a
        case ("add", a, _Node("neg", (b,))) | ("add", _Node("neg", (b,)), a):
            return _node("sub", a, b)
        case "sub", a, _Node("neg", (b,)):
            return _node("add", a, b)
        case "add", _Node("mul", (a, b)), _Node("mul", (c, d)) if (a, b) == (d, c):
            return _node("mul", a, _node("add", b, b))
        case ("mul", _Node("neg", (a,)), b) | ("mul", a, _Node("neg", (b,))):
            return _node("neg", _node("mul", a, b))
    return _Node(operation, operands)


def _interpret(closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
    jaxpr = closed.jaxpr
    known: dict[Any, _Value] = dict(zip(jaxpr.constvars, map(float, closed.consts), strict=True))
    known |= zip(jaxpr.invars, arguments, strict=True)

    def read(atom: Any) -> _Value:
        return float(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [read(atom) for atom in equation.invars]
        if name == "jit" and equation.params["name"] in _SPELLING:
            results: list[_Value] = [_node(equation.params["name"], *operands)]
        elif name == "jit":
            results = _interpret(equation.params["jaxpr"], operands)
        elif name in _NO_OPS:
            results = operands
        elif name == "integer_pow" and equation.params["y"] == -2:
            inverse = _node("div", 1.0, operands[0])
            results = [_node("mul", inverse, inverse)]
        elif name == "div" and not isinstance(operands[0], float):
            # Division is slow, and a quotient's derivatives all share one reciprocal.
            results = [_node("mul", operands[0], _node("div", 1.0, operands[1]))]
        elif name == "add_any" or name in _SPELLING:
            results = [_node(name.removesuffix("_any"), *operands)]
        else:
            raise NotImplementedError(f"The kernel has no spelling for the primitive {name!r}.")
        known |= zip(equation.outvars, results, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


class _Writer:
    """Fuses multiply-adds itself: left to the compiler, a lane's rounding would depend on which
    copy of a function it went through.
    """

    def __init__(self, results: list[_Value]) -> None:
        self.lines: list[str] = []
        self._names: dict[_Node, str] = {}
        self._uses: Counter[_Value] = Counter()
        for result in results:
            self._count(result)

    def _count(self, value: _Value) -> None:
        self._uses[value] += 1
        if isinstance(value, _Node) and self._uses[value] == 1:
            for operand in value.operands:
                self._count(operand)

    def name(self, value: _Value) -> str:
        if isinstance(value, float):
            return f"spread<T>({'kInfinity' if value == np.inf else value + 0.0})"
        if not value.operands:
            return value.operation
        if value not in self._names:
            expression = self._expression(value)
            self._names[value] = f"t{len(self._names)}"
            self.lines.append(f"const auto {self._names[value]} = {expression};")
        return self._names[value]

    def _expression(self, node: _Node) -> str:
        if node.operation in ("add", "sub"):
            for side, product in enumerate(node.operands):
                single = isinstance(product, _Node) and self._uses[product] == 1
                if single and isinstance(product, _Node) and product.operation == "mul":
                    a, b, c = map(self.name, (*product.operands, node.operands[1 - side]))
                    signs = ("", "") if node.operation == "add" else (("", "-"), ("-", ""))[side]
                    return f"fused({signs[0]}{a}, {b}, {signs[1]}{c})"
        return _SPELLING[node.operation].format(*map(self.name, node.operands))


def translate(
    name: str, function: Callable[..., Any], inputs: dict[str, int], outputs: Sequence[str]
) -> list[str]:
    """`function` takes a list of scalars for each of `inputs`, and returns one for each of
    `outputs`. In C++ an input is anything that can be indexed for doubles or lanes, and the
    outputs' type T sets the precision.
    """
    with jax.enable_x64(True):
        examples = [[np.float64(0)] * size for size in inputs.values()]
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    leaves = [_Node(f"spread<T>({k}[{i}])") for k, size in inputs.items() for i in range(size)]
    results = _interpret(closed, leaves)
    targets = [
        f"{output}[{index}]"
        for output, shape in zip(outputs, shapes, strict=True)
        for index in range(len(shape))
    ]
    writer = _Writer(results)
    stores = [f"{t} = {writer.name(value)};" for t, value in zip(targets, results, strict=True)]
    parameters = [f"const {k.upper()}& {k}" for k in inputs] + [f"T* {k}" for k in outputs]
    return [
        f"template <{', '.join(f'class {k.upper()}' for k in inputs)}, class T>",
        f"TDOPF_INLINE static void {name}({', '.join(parameters)}) {{",
        *(f"  {line}" for line in writer.lines + stores),
        "}",
        "",
    ]
