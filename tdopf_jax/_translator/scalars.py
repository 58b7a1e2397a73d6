"""Write a JAX function of numbers as straight-line C++, for SIMD lanes or for a GPU's thread."""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from tdopf_jax._translator.expressions import ARITHMETIC, Expressions, Operand, Value
from tdopf_jax._translator.interpreter import Interpreter

_SPELLING = ARITHMETIC | {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "gt": "{} > {}",
    "ge": "{} >= {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "ne": "{} != {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "not": "!{}",
    "is_finite": "is_finite({})",
    "rough_reciprocal": "rough_reciprocal({})",
    "select_n": "choose({0}, {2}, {1})",
}


class _Writer:
    """Fuses multiply-adds itself: left to the compiler, a lane's rounding would depend on which
    copy of a function it went through.
    """

    def __init__(self, results: Sequence[Operand]) -> None:
        self.lines: list[str] = []
        self._names: dict[Value, str] = {}
        self._uses: Counter[Operand] = Counter()
        for result in results:
            self._count(result)

    def _count(self, value: Operand) -> None:
        self._uses[value] += 1
        if isinstance(value, Value) and self._uses[value] == 1:
            for operand in value.operands:
                self._count(operand)

    def name(self, value: Operand) -> str:
        if isinstance(value, str):
            return value
        if isinstance(value, float):
            return f"spread<T>({value + 0.0})".replace("inf", "kInfinity")
        if not value.operands:
            return value.name
        if value not in self._names:
            expression = self._expression(value)
            self._names[value] = f"t{len(self._names)}"
            self.lines.append(f"const auto {self._names[value]} = {expression};")
        return self._names[value]

    def _expression(self, value: Value) -> str:
        if value.operation in ("add", "sub"):
            for side, product in enumerate(value.operands):
                is_used_once = self._uses[product] == 1
                if isinstance(product, Value) and product.operation == "mul" and is_used_once:
                    a, b, c = map(self.name, (*product.operands, value.operands[1 - side]))
                    if value.operation == "add":
                        return f"fused({a}, {b}, {c})"
                    return f"fused({a}, {b}, -{c})" if side == 0 else f"fused(-{a}, {b}, {c})"
        return _SPELLING[value.operation].format(*map(self.name, value.operands))


def translate(
    name: str, function: Callable[..., Any], inputs: Mapping[str, int], outputs: Sequence[str]
) -> list[str]:
    """The lines of a C++ function.

    `function` takes a list of so many scalars for each of `inputs`, and returns a list for each of
    `outputs`. In C++ an input is anything that can be indexed, and the outputs' type T sets the
    precision.
    """
    with jax.enable_x64(True):
        examples = [[np.float64(0)] * size for size in inputs.values()]
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    expressions = Expressions(itertools.count())

    def known_function(equation: Any, operands: list[Operand]) -> list[Operand] | None:
        if equation.primitive.name == "jit" and equation.params["name"] in _SPELLING:
            return [expressions.elementwise(equation.params["name"], *operands)]
        return None

    arguments = [
        Value(f"spread<T>({array}[{index}])", "given")
        for array, size in inputs.items()
        for index in range(size)
    ]
    results = Interpreter(expressions, _SPELLING, known_function).run(closed, arguments)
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
