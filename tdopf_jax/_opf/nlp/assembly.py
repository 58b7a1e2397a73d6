"""From a model to the method's arrays, and from its answer back to the model's ids."""

from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from tdopf_jax._opf.ipm.derivatives import optimise
from tdopf_jax._opf.ipm.method import Ending
from tdopf_jax._opf.ipm.program import Branches, ByRow, CostTerms, Program, row_counts
from tdopf_jax._opf.ipm.restarts import Request, optimise_on_host
from tdopf_jax._opf.nlp.model import Bounds, Model, Rows
from tdopf_jax._opf.nlp.structure import Structure, structure_of
from tdopf_jax._opf.nlp.table import ABSENT, Ids
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import AnyArray, AnyNumber, arrays_for

_NEARLY_ALL = 1 - 1e-12
"""A current is a power divided by this share of the voltage. The branches that pad the arrays have
no voltage, so a share of exactly 1 would divide by 0 there."""


class Answer:
    """Where the method ended, whatever its status."""

    def __init__(self, structure: Structure, ending: Ending) -> None:
        xp = self._xp = arrays_for(ending)
        self._structure = structure
        self._ending = jax.tree.map(xp.asarray, ending)
        # A failed scenario's NaNs must not reach a gradient that others share.
        self._x = xp.where(xp.isfinite(self._ending.x), self._ending.x, 0.0)
        self._multipliers = self._blocks(self._ending.y)
        self._excesses = self._blocks(self._ending.over)
        self.status = self._ending.status.astype(np.int32)
        self.iterations = self._ending.iterations.astype(np.int32)

    def values(self, variables: Ids) -> AnyArray:
        return self._x[self._structure.position[variables]]

    def temperatures(self, branches: Ids) -> AnyArray:
        return self._ending.temperature[branches]

    def multipliers(self, rows: Rows) -> AnyArray:
        """What a unit of room in each row would save. A limit's two sides, or ends, add up."""
        return self._read(self._multipliers, rows, self._xp.add)

    def excesses(self, rows: Rows) -> AnyArray:
        """By how much each row that has no price is broken."""
        return self._read(self._excesses, rows, self._xp.maximum)

    def to_resume_from(self) -> dict[str, np.ndarray]:
        """Every value and multiplier by id, as in `Model.resumed_columns`. It cannot be traced."""
        block = self._multipliers
        limited = self._structure.limited
        signed = block.upper - block.lower
        by_variable = np.zeros(len(self._structure.position))
        by_variable[limited] = signed[: len(limited)]
        return {
            "equation": block.balances,
            "bound": by_variable,
            "range": signed[len(limited) :],
            "flow_from": block.flow_from,
            "flow_to": block.flow_to,
            "temperature": block.temperature,
            "norm": block.norms,
            "value": self._x[self._structure.position],
        }

    def _blocks(self, by_row: AnyArray) -> ByRow[AnyArray]:
        return ByRow(*self._xp.split(by_row, np.cumsum(row_counts(self._structure.pattern))[:-1]))

    def _read(
        self, block: ByRow[AnyArray], rows: Rows, of_both_ends: Callable[..., AnyArray]
    ) -> AnyArray:
        structure = self._structure
        ids = rows.ids
        if rows.opposite is not None:
            sides = (Rows(rows.family, each) for each in (ids, rows.opposite))
            return of_both_ends(*(self._read(block, each, of_both_ends) for each in sides))
        match rows.family:
            case "equation":
                return block.balances[ids]
            case "flow":
                return of_both_ends(block.flow_from[ids], block.flow_to[ids])
            case "temperature":
                return block.temperature[ids]
            case "norm":
                return block.norms[ids]
            case "range":
                ranges = np.where(ids == ABSENT, ABSENT, len(structure.limited) + ids)
            case "bound":
                ranges = structure.range_of[ids]
        return block.upper[ranges] + block.lower[ranges]


def _start(model: Model, bounds: Bounds, nearby: AnyArray | None) -> AnyArray:
    """Each variable's start: the middle of its range, or its value at a point `nearby`."""
    usual = model.unknowns.column("usual")
    xp = arrays_for(bounds, usual, nearby)
    lower = bounds.lower
    upper = bounds.upper
    is_bounded = xp.isfinite(lower) & xp.isfinite(upper)
    middle = 0.5 * xp.where(is_bounded, lower, 0.0) + 0.5 * xp.where(is_bounded, upper, 0.0)
    x = xp.where(is_bounded, middle, usual)
    if nearby is not None:
        x = xp.where(xp.isnan(nearby), x, nearby)
    x = xp.clip(x, lower, upper)
    if not model.derived_starts:
        return x
    variables = np.concatenate([own for own, _ in model.derived_starts])
    derived = [rule(x) for _, rule in model.derived_starts]
    source = np.arange(len(x))
    source[variables] = len(x) + np.arange(len(variables))
    return arrays_for(x, derived).concatenate([x, *derived])[source]


def _ranges(model: Model, structure: Structure, bounds: Bounds) -> dict[str, AnyArray]:
    """The columns of the model's ranges, after those of its variables' own limits."""
    limited = structure.limited
    count = row_counts(structure.pattern).upper
    low, high, price, weight = (
        model.unknowns.column(name, limited)
        for name in ("lower", "upper", "price", "elastic_weight")
    )
    xp = arrays_for(bounds, weight)
    fixed = bounds.fixed[limited]
    of_variables = {
        "first": limited,
        "second": limited,
        "first_weight": np.ones(len(limited)),
        "second_weight": np.zeros(len(limited)),
        "low": xp.where(fixed, -np.inf, low),
        "high": xp.where(fixed, np.inf, high),
        "price": price,
        "elastic_weight": weight,
    }
    rest = np.arange(count - len(limited))
    rest[model.ranges.size :] = ABSENT
    columns = {name: (own, model.ranges.column(name, rest)) for name, own in of_variables.items()}
    return {name: arrays_for(parts).concatenate(parts) for name, parts in columns.items()}


def _values(array: AnyNumber) -> jax.Array:
    """Only for the type checker: the method is compiled, so it takes NumPy's arrays as they are."""
    return cast(jax.Array, array)


def _program(model: Model, structure: Structure, bounds: Bounds) -> tuple[Program, ByRow[Ids]]:
    """The method's values. Also, for each row, an unknown that tells which state the row is in."""
    branch = model.branches.column
    equation = model.equations.column
    ranges = _ranges(model, structure, bounds)
    most_flow = branch("most_flow")
    hard = np.full(len(most_flow), np.inf)
    soft = np.ones(len(most_flow))
    most_norm = model.norms.column("high")
    bound = ByRow(
        balances=equation("bound"),
        flow_from=most_flow,
        flow_to=most_flow,
        temperature=branch("hottest"),
        upper=ranges["high"],
        lower=-ranges["low"],
        norms=most_norm,
    )
    price = ByRow(
        balances=np.full(len(bound.balances), np.inf),
        flow_from=hard,
        flow_to=hard,
        temperature=branch("price"),
        upper=ranges["price"],
        lower=ranges["price"],
        norms=np.full(len(most_norm), np.inf),
    )
    elastic_weight = ByRow(
        balances=equation("elastic_weight"),
        flow_from=soft,
        flow_to=soft,
        temperature=branch("elastic_weight"),
        upper=ranges["elastic_weight"],
        lower=ranges["elastic_weight"],
        norms=np.ones(len(most_norm)),
    )
    branches = Branches(
        {name: _values(branch(name)) for name in model.coefficient_names},
        tap=_values(branch("tap")),
        shift=_values(branch("shift")),
        rating=_values(branch("rating")),
        carried=_values(branch("carried")),
        series=_values(np.float64(model.flow_limit == "series")),
        current=_values(_NEARLY_ALL * branch("by_current")),
        scale_from=_values(branch("scale_from")),
        scale_to=_values(branch("scale_to")),
    )
    program = Program(
        branches,
        shunt_g=_values(model.shunts.column("g")),
        shunt_b=_values(model.shunts.column("b")),
        injection=_values(model.injections.column("weight")),
        costs=CostTerms._make(_values(model.costs.column(name)) for name in CostTerms._fields),
        range_weights=(_values(ranges["first_weight"]), _values(ranges["second_weight"])),
        knee=_values(model.norms.column("knee")),
        bound=arrays_for(bound).concatenate(bound),
        price=arrays_for(price).concatenate(price),
        elastic_weight=arrays_for(elastic_weight).concatenate(elastic_weight),
        lower=_values(bounds.lower[structure.unknown]),
        upper=_values(bounds.upper[structure.unknown]),
        damping=_values(model.unknowns.column("damping", structure.unknown)),
    )
    state = model.unknowns.ids("state")
    angle = model.branches.ids("angle_from")
    first = np.asarray(ranges["first"])
    second = np.asarray(ranges["second"])
    in_range: Ids = np.where(state[first] > state[second], first, second)
    owners = ByRow(
        balances=model.equations.ids("multiplier"),
        flow_from=angle,
        flow_to=angle,
        temperature=angle,
        upper=in_range,
        lower=in_range,
        norms=model.norms.ids("above"),
    )
    return program, owners


def _resumed(model: Model, structure: Structure) -> np.ndarray:
    """By row, the multiplier that a warm start begins from."""
    found = {name: table.column(own) for name, (table, own) in model.resumed_columns().items()}
    signed = np.append(found["bound"][structure.limited], found["range"][: model.ranges.size])
    signed = np.pad(signed, (0, row_counts(structure.pattern).upper - len(signed)))
    of_branches = found["flow_from"], found["flow_to"], found["temperature"]
    sides = np.maximum(signed, 0.0), np.maximum(-signed, 0.0)
    return np.concatenate(ByRow(found["equation"], *of_branches, *sides, found["norm"]))


def solve_model(
    model: Model,
    convergence: Convergence,
    *,
    use_kernel: bool,
    has_nearby: bool,
    active: AnyArray | None,
    gap: float | None,
    deadline: float | None,
) -> Answer:
    """A state that is not `active` keeps its place, but has no rows and no free variables.

    With a duality `gap`, the method makes a warm start from the model's own multipliers.
    """
    structure = structure_of(model, use_kernel)
    bounds = model.bounds()
    program, owners = _program(model, structure, bounds)
    middle = _start(model, bounds, None)[structure.unknown]
    if gap is not None:
        # The last optimum may have paid to break these limits.
        is_hard = model.unknowns.column("price") == np.inf
        bounds = bounds._replace(
            lower=np.where(is_hard, bounds.lower, -np.inf),
            upper=np.where(is_hard, bounds.upper, np.inf),
        )
    nearby = None
    if has_nearby:
        nearby = _start(model, bounds, model.unknowns.column("nearby"))[structure.unknown]
    if active is not None:
        xp = arrays_for(program, active, middle)
        state = model.unknowns.column("state")
        moves, holds = (active[state[ids]] for ids in (structure.unknown, np.concatenate(owners)))
        still = middle if xp is np else jax.lax.stop_gradient(middle)
        program = program._replace(
            lower=xp.where(moves, program.lower, still),
            upper=xp.where(moves, program.upper, still),
            bound=xp.where(holds, program.bound, np.inf),
        )
    limits = convergence.tolerance, convergence.max_iterations
    request = Request(middle, nearby, *(arrays_for(x).asarray(x, float) for x in limits))
    if gap is not None:
        request = request._replace(multipliers=_resumed(model, structure), gap=gap)
    if use_kernel and deadline is not None:
        return Answer(structure, optimise_on_host(structure.pattern, program, request, deadline))
    return Answer(structure, optimise(structure.pattern, program, request))
