"""Generates the interior-point method's C++: `python -m tdopf_jax._opf.ipm.kernel.generate`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from tdopf_jax._opf.ipm import method, native
from tdopf_jax._opf.ipm.block_ldl import PIVOT_THRESHOLD
from tdopf_jax._opf.ipm.program import (
    NODE,
    Branches,
    CostTerms,
    Pattern,
    Program,
    Settings,
    Stencil,
)
from tdopf_jax._physics.weather import IEEE_738
from tdopf_jax._translator.arrays import ArrayTranslator
from tdopf_jax._translator.headers import header

FOLDER = Path(__file__).parent / "generated"
_FUNCTIONS = ("linearise", "solve", "values_at", "step_toward")
"""The jitted functions that become C++ functions of their own, and are not inlined."""


def _examples() -> tuple[Pattern, Program, Settings]:
    """Arguments with which to trace the method. Only their shapes matter.

    Every length differs, since its length is all that tells the translator what kind an array is.
    """
    branches = 11
    buses = 13
    injections = 17
    terms = 19
    ranges = 23
    norms = 41
    balances = 29
    nodes = 31
    entries = 37

    def stencil(count: int, variables: int, rows: int) -> Stencil:
        indices = jnp.zeros(count, np.int32)
        pairs = variables * (variables + 1) // 2
        return Stencil(
            variables=(indices,) * variables,
            balances=(indices,) * rows,
            hessian=(indices,) * pairs,
            jacobian=(indices,) * (variables * rows),
        )

    pattern = Pattern(
        stencil(branches, variables=6, rows=4),
        stencil(buses, variables=2, rows=2),
        stencil(injections, variables=1, rows=1),
        stencil(terms, variables=1, rows=0),
        stencil(ranges, variables=2, rows=0),
        stencil(norms, variables=3, rows=0),
        multipliers=jnp.zeros(balances, np.int32),
        matrix=native.KernelMatrix(
            start=jnp.zeros(nodes + 1, np.int32), column=jnp.zeros(entries, np.int32)
        ),
    )
    by_branch = jnp.zeros(branches)
    by_row = jnp.zeros(balances + 3 * branches + 2 * ranges + norms)
    by_position = jnp.zeros(NODE * nodes)
    number = jnp.zeros(())
    names = IEEE_738.prepare(dict.fromkeys(IEEE_738.parameters, jnp.ones(())), jnp.ones(()))
    program = Program(
        branches=Branches(
            coefficients=dict.fromkeys(names, by_branch),
            tap=by_branch,
            shift=by_branch,
            rating=by_branch,
            carried=by_branch,
            series=number,
            current=by_branch,
            scale_from=by_branch,
            scale_to=by_branch,
        ),
        shunt_g=jnp.zeros(buses),
        shunt_b=jnp.zeros(buses),
        injection=jnp.zeros(injections),
        costs=CostTerms._make(jnp.zeros(terms) for _ in CostTerms._fields),
        range_weights=(jnp.zeros(ranges), jnp.zeros(ranges)),
        knee=jnp.zeros(norms),
        bound=by_row,
        price=by_row,
        elastic_weight=by_row,
        lower=by_position,
        upper=by_position,
        damping=by_position,
    )
    settings = Settings._make(number for _ in Settings._fields)
    return pattern, program, settings._replace(start=by_position, multipliers=by_row)


def headers() -> dict[Path, str]:
    """The text of each generated header, by its path."""
    with jax.enable_x64(True):
        pattern, program, settings = _examples()
        sizes = native.sizes(pattern, program)
        assert len(set(sizes)) == len(sizes)
        translator = ArrayTranslator(sizes, _FUNCTIONS)
        trace = jax.make_jaxpr(method.optimise, return_shape=True)
        closed, optimum = trace(pattern, program, settings)
        translator.entry("optimise", closed)
        # Any arrays by position and by row will do for the residuals.
        dual = program.lower
        primal = program.bound
        closed = jax.make_jaxpr(method.respond)(pattern, program, optimum, dual, primal)
        translator.entry("respond", closed)
    constants = [
        f"constexpr int kSizes = {len(sizes)};",
        f"constexpr double kPivotThreshold = {PIVOT_THRESHOLD};",
    ]
    traced = [f"// Traced by JAX {jax.__version__.rpartition('.')[0]}.", *translator.lines]
    return {FOLDER / "constants.h": header(constants), FOLDER / "method.h": header(traced)}


if __name__ == "__main__":
    for path, text in headers().items():
        path.write_text(text)
