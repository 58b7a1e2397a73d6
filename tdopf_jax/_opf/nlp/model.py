"""What constraints are written in: variables, equations, limits and costs, each known by its ids.

An entry gets its indices and its values in one call, and its multiplier is read by the ids that
the call returned. So no two files need to agree on an order. Units are p.u. and radians, and the
objective's own.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from tdopf_jax._limits.values import BRANCH_POWERS
from tdopf_jax._opf.nlp.table import ABSENT, Ids, Table
from tdopf_jax._pytree import AnyArray, AnyNumber, arrays_for

_NO_RANGE = 1e-9
"""A variable with less than this between its limits is fixed: a barrier cannot keep inside them."""
_PRICED_ROOM = 0.5
"""If it may leave such a range at a price, it is not fixed, and starts within this much of it."""

BRANCH_VARIABLES = ("angle_from", "angle_to", "vm_from", "vm_to", "tap_variable", "relaxation")
"""The relaxation is taken from a branch's two flow limits, and added to its temperature limit with
the weight `carried`."""

StartRule = Callable[[AnyArray], AnyArray]
"""From the start of every variable, by id, to that of some which depend on the others."""
Weighted = tuple[Ids, AnyNumber]
"""Some variables, and the weight of each in a sum."""


class Rows(NamedTuple):
    """A constraint's rows, in the shape in which their multipliers are to be read.

    For the family `variable`, it is the variables' values that are read.
    """

    family: Literal["variable", "equation", "bound", "range", "norm", "flow", "temperature"]
    ids: Ids
    opposite: Ids | None = None
    """The other side of each limit, where that is a row of its own."""


class Bounds(NamedTuple):
    """By variable. A start lies between `lower` and `upper`, which are equal if it is `fixed`."""

    lower: AnyArray
    upper: AnyArray
    fixed: AnyArray


class Model:
    """A programme while it is being built. Each table has one entry for each thing of its kind.

    A limit's `price` is what a unit of excess costs, and infinity forbids any. Its `elastic_weight`
    is the relative price of breaking it even so, when not all limits can hold. A column `resumed`
    has the multiplier that a warm start begins from.
    """

    def __init__(self, flow_limit: str) -> None:
        hard = {"price": np.inf, "elastic_weight": np.inf}
        self.flow_limit = flow_limit
        self.unknowns = Table(
            group=ABSENT,
            state=0,
            is_limited=False,
            lower=0.0,
            upper=0.0,
            usual=0.0,
            nearby=np.nan,
            damping=0.0,
            resumed=0.0,
            **hard,
        )
        """The variables, and the equations' multipliers. A variable starts at its value `nearby`,
        or else between its limits, or else at its `usual` value."""
        self.equations = Table(multiplier=ABSENT, bound=np.inf, elastic_weight=np.inf, resumed=0.0)
        self.injections = Table(variable=ABSENT, equation=ABSENT, weight=0.0)
        self.shunts = Table(vm=ABSENT, switched=ABSENT, p=ABSENT, q=ABSENT, g=0.0, b=0.0)
        self.costs = Table(
            variable=ABSENT,
            coefficient=0.0,
            power=0.0,
            growth=0.0,
            ripple=0.0,
            rate=0.0,
            origin=0.0,
            one_sided=0.0,
        )
        """The columns are those of `CostTerms`."""
        self.ranges = Table(
            first=ABSENT,
            second=ABSENT,
            first_weight=0.0,
            second_weight=0.0,
            low=-np.inf,
            high=np.inf,
            resumed=0.0,
            **hard,
        )
        """Limits on the weighted sum of two variables."""
        self.norms = Table(
            first=ABSENT, second=ABSENT, above=ABSENT, knee=1.0, high=np.inf, resumed=0.0
        )
        """Limits on the magnitude of two variables, less a third that lies `above` it."""
        self.branches = Table(
            **dict.fromkeys(BRANCH_VARIABLES + BRANCH_POWERS, ABSENT),
            tap=1.0,
            shift=0.0,
            rating=1.0,
            most_flow=np.inf,
            by_current=0.0,
            scale_from=1.0,
            scale_to=1.0,
            carried=0.0,
            hottest=np.inf,
            price=np.inf,
            elastic_weight=1.0,
            flow_from=0.0,
            flow_to=0.0,
            temperature=0.0,
        )
        """Each power goes to the equation that its column names. `price` and `elastic_weight` are
        the temperature limit's, and the last three columns are the multipliers to resume from."""
        self.coefficient_names: list[str] = []
        """The further columns of `branches` that the thermal law has."""
        self.derived_starts: list[tuple[Ids, StartRule]] = []
        self._groups = 0

    def resumed_columns(self) -> dict[str, tuple[Table, str]]:
        """Where a warm start's values and multipliers go. A lower limit's is negative."""
        return {
            "equation": (self.equations, "resumed"),
            "bound": (self.unknowns, "resumed"),
            "range": (self.ranges, "resumed"),
            "flow_from": (self.branches, "flow_from"),
            "flow_to": (self.branches, "flow_to"),
            "temperature": (self.branches, "temperature"),
            "norm": (self.norms, "resumed"),
            "value": (self.unknowns, "nearby"),
        }

    def new_groups(self, shape: tuple[int, ...]) -> np.ndarray:
        """Numbers for new groups. The unknowns of a group are eliminated together, four at once."""
        first = self._groups
        self._groups += int(np.prod(shape))
        return np.arange(first, self._groups).reshape(shape)

    def variables(self, where: np.ndarray, group: np.ndarray, state: np.ndarray | int = 0) -> Ids:
        """New variables wherever a mask is true. They stay at 0 until they are limited or freed."""
        return self.unknowns.add(where, group=group, state=state)

    def free(self, variables: Ids) -> None:
        self.unknowns.set(variables, lower=-np.inf, upper=np.inf)

    def limit(
        self,
        variables: Ids,
        low: AnyNumber,
        high: AnyNumber,
        where: np.ndarray | bool = True,
        **softness: AnyNumber,
    ) -> None:
        """Sets the variables' own limits. `softness` may have a `price` and an `elastic_weight`."""
        chosen = np.where(where, variables, ABSENT)
        self.unknowns.set(chosen, is_limited=True, lower=low, upper=high, **softness)

    def add_costs(self, variables: Ids, **columns: AnyNumber) -> None:
        """Adds a term to the objective for each variable. The columns are as in `CostTerms`."""
        self.costs.add(variables != ABSENT, variable=variables, **columns)

    def equations_for(self, variables: Ids, bound: AnyNumber, **softness: float) -> Ids:
        """An equation for each variable: its elements, less what is injected, equal `bound`.

        It is in the variable's own group, since neither has a pivot without the other.
        """
        present = variables != ABSENT
        multipliers = self.unknowns.add(
            present,
            group=self.unknowns.column("group", variables),
            state=self.unknowns.column("state", variables),
        )
        return self.equations.add(present, multiplier=multipliers, bound=bound, **softness)

    def inject(self, variables: Ids, equations: Ids, weight: AnyNumber = 1.0) -> None:
        variables, equations = np.broadcast_arrays(variables, equations)
        present = (variables != ABSENT) & (equations != ABSENT)
        self.injections.add(present, variable=variables, equation=equations, weight=weight)

    def limit_sum(
        self, *terms: Weighted, where: np.ndarray | None = None, **limits: AnyNumber
    ) -> Rows:
        """Limits a weighted sum of variables, by the columns of `ranges`."""
        if where is None:
            shapes = [np.shape(each) for term in terms for each in term]
            where = np.ones(np.broadcast_shapes(*shapes), bool)
        if len(terms) > 2:
            terms = ((self._sum_of(terms, where), 1.0),)
        first, first_weight = terms[0]
        second, second_weight = terms[1] if len(terms) == 2 else (first, 0.0)
        ids = self.ranges.add(
            where,
            first=first,
            first_weight=first_weight,
            second=second,
            second_weight=second_weight,
            **limits,
        )
        return Rows("range", ids)

    def _sum_of(self, terms: tuple[Weighted, ...], where: np.ndarray) -> Ids:
        """New variables that equal these sums. The weights may not be traced."""
        states = [self.unknowns.column("state", variables) for variables, _ in terms]
        state = np.max(np.broadcast_arrays(*states), axis=0)
        total = self.variables(where, self.new_groups(where.shape), state)
        self.free(total)
        equations = self.equations_for(total, 0.0)
        self.inject(total, equations, -1.0)
        for variables, weight in terms:
            self.inject(np.where(np.equal(weight, 0), ABSENT, variables), equations, weight)
        return total

    def limit_again(self, variables: Ids, **limits: AnyNumber) -> Rows:
        """Adds limits to variables, beside those that they have as their own."""
        return self.limit_sum((variables, 1.0), where=None, **limits)

    def limit_flows(
        self, branches: Ids, most: AnyArray, overload: Ids, **columns: AnyArray
    ) -> Rows:
        """Limits both ends to `most` plus any `overload`. The `columns` say what is limited."""
        self.branches.set(branches, most_flow=most, relaxation=overload, **columns)
        return Rows("flow", branches)

    def limit_temperatures(
        self, branches: Ids, hottest: AnyArray, price: AnyArray, where: np.ndarray
    ) -> Rows:
        chosen = np.where(where, branches, ABSENT)
        self.branches.set(chosen, hottest=hottest, price=price)
        return Rows("temperature", chosen)

    def bounds(self) -> Bounds:
        lower = self.unknowns.column("lower")
        upper = self.unknowns.column("upper")
        price = self.unknowns.column("price")
        xp = arrays_for(lower, upper, price)
        with np.errstate(invalid="ignore"):
            narrow = upper - lower < _NO_RANGE
        fixed = narrow & (price == np.inf)
        room = xp.where(narrow & ~fixed, _PRICED_ROOM, 0.0)
        return Bounds(lower=lower - room, upper=xp.where(fixed, lower, upper + room), fixed=fixed)
