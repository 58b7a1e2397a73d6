"""Walks a jaxpr, and builds an expression for each of its equations."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from numpy.typing import ArrayLike

from tdopf_jax._translator.expressions import Expressions, Operand

_NO_OPS = {"broadcast_in_dim", "copy", "stop_gradient", "squeeze", "reshape"}
"""Primitives whose result is their operand, as far as the C++ is concerned."""
_INLINED = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
"""Primitives that call another jaxpr, and the parameter in which each holds it."""

Rule = Callable[[JaxprEqn, list[Operand]], Sequence[Operand] | None]
"""Translates an equation, given its operands. It returns None for one that it does not handle."""


@dataclass(frozen=True)
class Interpreter:
    """Adds the equations of a jaxpr to `expressions`."""

    expressions: Expressions
    elementwise: Collection[str]
    """The element-wise primitives that can be written in C++."""
    special_rule: Rule
    """The caller's own rule, which is tried on each equation before the general ones."""

    def run(self, closed: ClosedJaxpr, arguments: Sequence[Operand]) -> list[Operand]:
        """The expressions for the jaxpr's results, given those for its arguments."""
        jaxpr = closed.jaxpr
        known: dict[Var, Operand] = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            known[variable] = _constant(value)

        def read(atom: Var | Literal) -> Operand:
            return _constant(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: JaxprEqn, operands: list[Operand]) -> Sequence[Operand]:
        results = self.special_rule(equation, operands)
        if results is not None:
            return results
        # JAX sums tangents with `add_any`, which is a plain addition here.
        name = equation.primitive.name.removesuffix("_any")
        if name in _INLINED:
            return self.run(equation.params[_INLINED[name]], operands)
        if name in _NO_OPS:
            return operands
        if name == "convert_element_type":
            old_kind = array_type(equation.invars[0]).dtype.kind
            new_kind = equation.params["new_dtype"].kind
            if old_kind == "f" and new_kind != "f":
                raise NotImplementedError("A real number cannot be made a whole one or a mask.")
            if old_kind == "b" and new_kind != "b":
                return [self.expressions.elementwise("select_n", operands[0], 0.0, 1.0)]
            return operands
        if name == "integer_pow":
            return [self._power(operands[0], equation.params["y"])]
        if name in self.elementwise:
            return [self.expressions.elementwise(name, *operands)]
        raise NotImplementedError(f"The kernel has no spelling for the primitive {name!r}.")

    def _power(self, base: Operand, exponent: int) -> Operand:
        if exponent < 0:
            base = self.expressions.elementwise("div", 1.0, base)
        power: Operand = 1.0
        for _ in range(abs(exponent)):
            power = self.expressions.elementwise("mul", power, base)
        return power


def array_type(atom: Var | Literal) -> ShapedArray:
    """The shape and the dtype of one of a jaxpr's values."""
    return cast(ShapedArray, atom.aval)


def _constant(value: ArrayLike) -> Operand:
    number = np.asarray(value)
    if number.dtype == bool:
        return "kTrue" if number else 0.0
    return float(number)
