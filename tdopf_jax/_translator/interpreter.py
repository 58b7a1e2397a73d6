"""Walk a jaxpr, and build its expressions."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from tdopf_jax._translator.expressions import Expressions, Operand

_NO_OPS = {"broadcast_in_dim", "copy", "stop_gradient", "squeeze", "reshape"}
_INLINED = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}

Rule = Callable[[JaxprEqn, list[Operand]], Sequence[Operand] | None]


@dataclass(frozen=True)
class Interpreter:
    expressions: Expressions
    elementwise: Collection[str]
    """The primitives that the C++ has a spelling for."""
    own_rule: Rule
    """It is tried first, and gives None for an equation that is not its concern."""

    def run(self, closed: Any, arguments: Sequence[Operand]) -> list[Operand]:
        jaxpr = closed.jaxpr
        known: dict[Any, Operand] = dict(zip(jaxpr.invars, arguments, strict=True))
        known |= zip(jaxpr.constvars, map(_constant, closed.consts), strict=True)

        def read(atom: Any) -> Operand:
            return _constant(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            known |= zip(equation.outvars, results, strict=True)
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: Any, operands: list[Operand]) -> Sequence[Operand]:
        if (results := self.own_rule(equation, operands)) is not None:
            return results
        name = equation.primitive.name.removesuffix("_any")
        if name in _INLINED:
            return self.run(equation.params[_INLINED[name]], operands)
        if name in _NO_OPS:
            return operands
        if name == "convert_element_type":
            was_mask = equation.invars[0].aval.dtype.kind == "b"
            if was_mask and equation.params["new_dtype"].kind != "b":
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


def _constant(value: Any) -> Operand:
    value = np.asarray(value)
    return ("kTrue" if value else 0.0) if value.dtype == bool else float(value)
