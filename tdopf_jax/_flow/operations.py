"""A solve and its derivatives of every order, as operations on independent lanes.

A derivative is the `Tangent` or the `Transpose` of another operation, its base. The tangents or
cotangents that it is given are its seeds.
"""

from dataclasses import dataclass, replace
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow import newton
from tdopf_jax._flow.result import Status
from tdopf_jax._flow.system import System
from tdopf_jax._flow.tangents import implicit_tangents
from tdopf_jax._physics.branch import Values


@dataclass(frozen=True)
class Operation:
    """What the primitive behind `power_flow` computes, with the names of its inputs and outputs."""

    system: System
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @property
    def order(self) -> int:
        """How many tangents and transposes lie between this operation and the solve."""
        return 0

    def accelerated(self) -> "Operation":
        """The same operation, to be lowered for a device other than a CPU."""
        return replace(self, system=replace(self.system, accelerated=True))

    def on_tile(self, values: Values, lanes: int) -> dict[str, Array]:
        """The outputs by name, in JAX. Arrays are (row, lane), and inputs may have one lane."""
        raise NotImplementedError


@dataclass(frozen=True)
class Solve(Operation):
    """The power flow itself."""

    varied: frozenset[str] = frozenset()
    """The inputs that `vmap` has mapped, even if over one scenario."""

    def on_tile(self, values: Values, lanes: int) -> dict[str, Array]:
        return newton.solve(self.system, values, lanes)


@dataclass(frozen=True)
class _Derived(Operation):
    """A derivative. It takes its base's inputs, the solve's status, and its own seeds."""

    base: Operation

    @property
    def order(self) -> int:
        return self.base.order + 1

    def accelerated(self) -> Operation:
        base = self.base.accelerated()
        return replace(self, system=base.system, base=base)

    def _unprefixed(self, names: tuple[str, ...]) -> dict[str, str]:
        """Those `names` that have this derivative's prefix, keyed by the base's names for them."""
        prefix = derived_name(self.base, "")
        return {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}

    def _seeds(self, values: Values) -> dict[str, Array]:
        """The seeds among the `values`, under the base's names."""
        return {name: values[seed] for name, seed in self._unprefixed(self.inputs).items()}

    def _wanted(self, derivatives: Values) -> dict[str, Array]:
        """This operation's outputs, picked from `derivatives` that have the base's names."""
        names = self._unprefixed(self.outputs)
        return {output: derivatives[name] for name, output in names.items()}


def derived_name(base: Operation, name: str) -> str:
    """What a derivative of `base` calls the tangent or cotangent of `name`, such as `d1:vm`."""
    return f"d{base.order + 1}:{name}"


def _in_every_lane(values: Values, lanes: int) -> dict[str, Array]:
    return {name: jnp.broadcast_to(value, (len(value), lanes)) for name, value in values.items()}


def _in_failed_lanes(values: Values, results: Values, undefined: Array) -> dict[str, Array]:
    """The results, with those of a failed lane set to NaN if `undefined`, and otherwise to 0."""
    solved = values["status"] == int(Status.CONVERGED)
    return {
        name: jnp.where(solved, result, jnp.where(undefined, jnp.nan, 0.0).astype(result.dtype))
        for name, result in results.items()
    }


def _any_by_lane(masks: list[Array]) -> Array:
    return reduce(jnp.logical_or, [mask.any(axis=0, keepdims=True) for mask in masks])


@dataclass(frozen=True)
class Tangent(_Derived):
    """The Jacobian-vector product of its base."""

    def on_tile(self, values: Values, lanes: int) -> dict[str, Array]:
        values = _in_every_lane(values, lanes)
        seeds = self._seeds(values)
        if isinstance(self.base, Solve):
            tangents = implicit_tangents(self.system, values, seeds)
            undefined = jnp.array(True)
        else:
            primal = {name: values[name] for name in seeds}
            results, tangents = jax.jvp(
                lambda moved: self.base.on_tile(values | moved, lanes), (primal,), (seeds,)
            )
            undefined = _any_by_lane([jnp.isnan(each) for each in self._wanted(results).values()])
        return _in_failed_lanes(values, self._wanted(tangents), undefined)


@dataclass(frozen=True)
class Transpose(_Derived):
    """The transpose of its base. The base must be linear in the inputs that this one lacks.

    A failed lane that the user has masked arrives with cotangents of 0, or of 0 times NaN, and
    adds nothing to the gradient. A failed lane whose derivative is really asked for gives NaN.
    """

    def on_tile(self, values: Values, lanes: int) -> dict[str, Array]:
        values = _in_every_lane(values, lanes)
        seeds = self._seeds(values)
        zeros = {
            name: jnp.zeros((self.system.rows(name), lanes), self.system.dtype)
            for name in self.base.inputs
            if name not in values
        }

        def linear(moved: dict[str, Array]) -> dict[str, Array]:
            results = self.base.on_tile(values | moved, lanes)
            return {name: results[name] for name in seeds}

        results, pull_back = jax.vjp(linear, zeros)
        (cotangents,) = pull_back(seeds)
        is_asked = _any_by_lane([jnp.isfinite(seed) & (seed != 0) for seed in seeds.values()])
        has_nan = _any_by_lane([jnp.isnan(result) for result in results.values()])
        return _in_failed_lanes(values, self._wanted(cotangents), undefined=is_asked & has_nan)
