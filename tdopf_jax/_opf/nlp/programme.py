"""The programme as a list of constraints, and one solve of it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from tdopf_jax._limits import KINDS, QUANTITIES, row_count
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus
from tdopf_jax._opf.nlp import balances, controls, moves
from tdopf_jax._opf.nlp.assembly import Answer, solve_model
from tdopf_jax._opf.nlp.model import Model, Rows
from tdopf_jax._opf.nlp.network import Constraint, Network, TimeStep
from tdopf_jax._opf.nlp.optimum import LocalOptimum, OperatingPoint
from tdopf_jax._opf.nlp.price_steps import price_steps
from tdopf_jax._opf.nlp.restriction import Restriction
from tdopf_jax._opf.objectives.term import Operation
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._opf.states import State
from tdopf_jax._pytree import AnyArray, arrays_for

_CLEAR_SURPLUS = 1e-2
"""In p.u., so much power too many that it is no error of a solve that has stalled."""
_ALWAYS_PRICED = ("flow", "temperature")
"""An optimum has shadow prices under these keys, even if the study has no such limits."""


def objective(net: Network) -> dict[str, Rows]:
    """What the intact network minimises. A priced limit adds its own terms."""
    for term, weight in net.problem.objective.terms:
        term.add_to(net, weight * net.states[0].weight)
    return {}


def limits(net: Network) -> dict[str, Rows]:
    """The rows of every kind of limit that the study has."""
    by_kind = {name: KINDS[name].add_rows(net) for name in net.problem.criteria.kinds}
    return {name: rows for name, rows in by_kind.items() if rows is not None}


CONSTRAINTS: tuple[Constraint, ...] = (
    balances.power_balances,
    balances.bus_voltages,
    balances.couplings,
    balances.shared_slack,
    controls.control_limits,
    objective,
    limits,
    moves.actions,
)


class WarmStart(NamedTuple):
    """How to go on from an optimum that held the same states."""

    iterate: dict[str, np.ndarray]
    gap: float
    """The duality gap to begin with: about as much as there is to gain."""


class Programme(NamedTuple):
    """One solve's inputs. The problem has only the outages to hold as whole networks."""

    problem: Formulation
    restriction: Restriction
    convergence: Convergence
    further: tuple[Constraint, ...] = ()
    active: AnyArray | None = None
    """By outage. One that is not active adds nothing, so one compiled program can leave it out."""
    warm_start: WarmStart | None = None
    deadline: float | None = None
    """By `time.monotonic`. Only a solve that is not being traced has one, which may be infinite."""


class Built(NamedTuple):
    """A network in a model, with the rows whose multipliers are to be read."""

    net: Network
    rows: dict[str, Rows]
    dearer_steps: list[tuple[str, Rows]]


def add_constraints(net: Network, constraints: Sequence[Constraint]) -> dict[str, Rows]:
    rows: dict[str, Rows] = {}
    for constraint in constraints:
        rows |= constraint(net)
    return rows


def solve_once(
    programme: Programme,
    states: Sequence[State],
    near: OperatingPoint | None,
    step: TimeStep | None = None,
) -> LocalOptimum:
    """The point at which the method ends, whatever its status.

    The programme's problem, and `near`, have a row for each of the `states`.
    """
    problem = programme.problem
    model = Model(problem.criteria.flow_limit)
    warm_start = None if near is None else programme.warm_start
    with np.errstate(invalid="ignore"):
        net = Network(model, problem, states, programme.restriction, programme.active, step)
        rows = add_constraints(net, CONSTRAINTS)
        # Only these entries are the same from one solve to the next, and can be resumed by id.
        lasting = {name: table.size for name, (table, _) in model.resumed_columns().items()}
        rows |= add_constraints(net, programme.further)
        built = Built(net, rows, price_steps(net, rows))

        if warm_start is not None:
            for name, (table, column) in model.resumed_columns().items():
                table.set(np.arange(lasting[name]), **{column: warm_start.iterate[name]})
        if near is not None:
            start_near(net, near)
        answer = solve_model(
            model,
            programme.convergence,
            use_kernel=problem.kernels.cpu,
            has_nearby=near is not None,
            active=programme.active,
            gap=None if warm_start is None else warm_start.gap,
            deadline=programme.deadline,
        )

    found = read_optimum(built, answer)
    if programme.deadline is None:
        return found
    iterate = {name: by_id[: lasting[name]] for name, by_id in answer.to_resume_from().items()}
    return found._replace(iterate=iterate)


def start_near(net: Network, near: OperatingPoint) -> None:
    for variables, values in (
        (net.angle, net.xp.deg2rad(near.va)),
        (net.vm, near.vm),
        (net.gen_p, near.gen_p / net.base),
        (net.pooled_q, near.pooled_q / net.base),
        (net.controls, near.x / net.problem.layout.base),
    ):
        net.model.unknowns.set(variables, nearby=values)


def _read_point(net: Network, answer: Answer) -> OperatingPoint:
    restriction = net.restriction
    x = answer.values(net.controls) * net.problem.layout.base
    xp = arrays_for(x, restriction)
    # The clip only mends rounding, and must not cut the derivative where a limit binds.
    rounding = xp.clip(x, restriction.lower, restriction.upper) - x
    return OperatingPoint(
        x=x + (rounding if xp is np else jax.lax.stop_gradient(rounding)),
        vm=answer.values(net.vm),
        va=xp.rad2deg(answer.values(net.angle)),
        gen_p=answer.values(net.gen_p) * net.base,
        pooled_q=answer.values(net.pooled_q) * net.base,
    )


def read_optimum(built: Built, answer: Answer) -> LocalOptimum:
    net, rows, dearer_steps = built
    problem = net.problem
    topology = net.topology
    point = _read_point(net, answer)
    xp = arrays_for(point)
    q_varies = net.units.mask(net.units.pooled + net.units.scheduled_q)
    gen_q = xp.where(q_varies, answer.values(net.gen_q) * net.base, net.grid.gen_q)

    readings = {
        name: answer.values(each.ids) if each.family == "variable" else answer.multipliers(each)
        for name, each in rows.items()
    }
    moved = readings.pop("moves", None)
    prices = {name: readings.pop(name) for name in rows if name in QUANTITIES}
    for kind, each in dearer_steps:
        prices[kind] = prices[kind] + answer.multipliers(each)
    excesses = {name: answer.excesses(rows[name]) for name in prices}
    for kind in sorted({*problem.criteria.kinds, *_ALWAYS_PRICED} - set(prices)):
        prices[kind] = np.zeros((len(net.states), row_count(topology, kind)))
        excesses[kind] = np.zeros(prices[kind].shape)

    price_p = prices.pop("short_p")[:, topology._node] / net.base
    price_q = prices.pop("short_q")[:, topology._node] / net.base
    if (load_slope := problem.objective.load_slope) is not None:
        price_p = price_p + load_slope * ~net.is_outage
    is_supplied = net.roles.live[0]
    lacks_p, lacks_q = balances.without_price(net)

    # With too much generation, the least surplus is found at the greatest losses. That search
    # seldom converges, but the problem is infeasible wherever it ends.
    has_surplus = balances.has_surplus(net) & (excesses["short_p"][0].sum() < -_CLEAR_SURPLUS)
    stalled_on_surplus = has_surplus & (answer.status == int(OpfStatus.STALLED))
    return LocalOptimum(
        point=point,
        valuation=problem.valuation(Operation(gen_p=point.gen_p[0], gen_q=gen_q, vm=point.vm[0])),
        price_p=price_p,
        price_q=price_q,
        has_price_p=is_supplied & ~lacks_p,
        has_price_q=is_supplied & ~lacks_q,
        shadow_prices=prices,
        excesses=excesses,
        readings=readings,
        temperature=answer.temperatures(net.branches),
        status=xp.where(stalled_on_surplus, np.int32(OpfStatus.INFEASIBLE), answer.status)[()],
        iterations=answer.iterations,
        moves=None if moved is None else moves.without_noise(moved, problem.levers.is_unserved),
    )
