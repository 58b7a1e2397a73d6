"""A nonlinear programme as the interior-point method sees it: its structure and its values.

The unknowns of Newton's system are the variables and the multipliers of the power balances. They
share one vector, whose entries are called positions, with four to a node. The constraints form one
vector of rows: the balances, and then each kind of limit. Every array is flat, and its length is a
multiple of four.
"""

from collections.abc import Mapping
from typing import Generic, NamedTuple, Protocol, TypeVar

from jax import Array

T = TypeVar("T")

NODE = 4
"""Positions in a node: a bus's angle, voltage and two prices, or up to four other variables."""
HIGHEST_POWER = 15
"""The highest power of its variable that a term of the cost may have."""


class BlockMatrix(Protocol):
    """Linear algebra for symmetric matrices of one sparsity pattern.

    Each matrix is given as its `blocks`, plus a `diagonal` that is added to them.
    """

    @property
    def size(self) -> int: ...

    def factor(self, blocks: Array, diagonal: Array) -> tuple[Array, Array]:
        """The factors, and the inverse of each pivot, whose signs are the inertia."""

    def substitute(self, factors: Array, inverse_pivots: Array, rhs: Array) -> Array: ...

    def multiply(self, blocks: Array, diagonal: Array, vector: Array) -> Array: ...

    def report(self, *figures: Array) -> None:
        """Tell whoever is watching how the solve goes."""


class Stencil(NamedTuple):
    """Where each element of one kind reads its variables and adds its terms.

    Each array has one entry for each element.
    """

    variables: tuple[Array, ...]
    """For each of the element's variables, its position among the unknowns."""
    balances: tuple[Array, ...]
    """For each power balance that the element adds to, its row."""
    hessian: tuple[Array, ...]
    """For each pair of variables, its place in the matrix's blocks. The pairs are in the order of
    `itertools.combinations_with_replacement`."""
    jacobian: tuple[Array, ...]
    """For each pair of a balance and a variable, its place in the matrix's blocks."""


class Pattern(NamedTuple):
    """The structure of a programme: a stencil for each kind of element, and the matrix."""

    branches: Stencil
    """A branch reads two angles, two voltages, its tap and a variable that relaxes its limits. It
    adds to the P and Q balances at each end."""
    shunts: Stencil
    """A shunt reads its voltage and its susceptance, and adds to its bus's P and Q balances."""
    injections: Stencil
    """An injection adds a multiple of one variable to one balance."""
    costs: Stencil
    """A term of the cost reads one variable."""
    ranges: Stencil
    """A range puts an upper and a lower limit on the weighted sum of two variables."""
    norms: Stencil
    """A norm puts an upper limit on the Euclidean norm of two variables, less a third variable."""
    multipliers: Array
    """The position of each balance's multiplier."""
    matrix: BlockMatrix


class ByRow(NamedTuple, Generic[T]):
    """Something for each block of the constraints' rows, in the order of the blocks."""

    balances: T
    flow_from: T
    flow_to: T
    temperature: T
    upper: T
    """The upper limits of the ranges."""
    lower: T
    """The lower limits of the ranges."""
    norms: T


def row_counts(pattern: Pattern) -> ByRow[int]:
    branches = len(pattern.branches.variables[0])
    ranges = len(pattern.ranges.variables[0])
    return ByRow(
        balances=len(pattern.multipliers),
        flow_from=branches,
        flow_to=branches,
        temperature=branches,
        upper=ranges,
        lower=ranges,
        norms=len(pattern.norms.variables[0]),
    )


class Branches(NamedTuple):
    """The branches' values. All but `series` are by branch."""

    coefficients: Mapping[str, Array]
    """The coefficients of the IEEE 738 branch law, of which the rated rise is a special case."""
    tap: Array
    """The fixed part of the turns ratio, which is added to the tap's variable."""
    shift: Array
    rating: Array
    """Below this value the loading is rounded off. An unrated branch has any positive number."""
    carried: Array
    """The weight of the relaxing variable in the temperature limit. In the flow limits it is -1."""
    series: Array
    """1 if the ratings limit the MVA in the series impedance, and else 0."""
    current: Array
    """1 if the branch's rating limits its current, and else 0."""
    scale_from: Array
    scale_to: Array
    """What the flow at that end is multiplied by, before it is held against the rating."""


class CostTerms(NamedTuple):
    """Each is `coefficient` u^`power` e^(`growth` u) + `ripple` sin(`rate` u).

    Here u is the variable less its `origin`.
    """

    coefficient: Array
    power: Array
    growth: Array
    ripple: Array
    rate: Array
    origin: Array
    one_sided: Array
    """If it is 1, the term counts only above its origin."""


class Program(NamedTuple):
    """The values of a programme, in per unit, radians and $/h."""

    branches: Branches
    shunt_g: Array
    shunt_b: Array
    """The fixed part of each shunt's susceptance, which is added to its variable."""
    injection: Array
    """By injection, the power that one unit of its variable puts into the balance."""
    costs: CostTerms
    range_weights: tuple[Array, Array]
    knee: Array
    """By norm, the value below which it is rounded off, so that it is smooth at 0."""
    bound: Array
    """By row, the value that a balance must equal or a limit may reach. Infinity turns it off."""
    price: Array
    """By row: what it costs to break a limit by one unit. Infinity forbids that."""
    elastic_weight: Array
    """By row, the relative price of breaking it in the elastic attempt, made if not all can
    hold."""
    lower: Array
    """By position, the least value that a variable may start at."""
    upper: Array
    """By position, the greatest. A variable is fixed where its two bounds are equal."""
    damping: Array
    """By position: curvature that steadies Newton's steps, and is no part of the cost."""


class Settings(NamedTuple):
    """Where one solve starts, and when it stops."""

    start: Array
    """By position, the starting value."""
    flat: Array
    """1 to work out the starting angles and voltages from the taps and phase shifts, and else 0."""
    margin: Array
    """The share of its range by which each variable starts inside its bounds."""
    barrier: Array
    """The first value of the barrier parameter."""
    room: Array
    """The least slack with which a limit starts."""
    multipliers: Array
    """By row, the multiplier for a warm start, in $/h for a unit of the row."""
    gap: Array
    """The duality gap of a warm start, in $/h. It is 0 for a start that ignores `multipliers`."""
    tolerance: Array
    max_iterations: Array
