"""What `opf_for_risk` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdopf_jax._grid import Grid
from tdopf_jax._limits import KINDS, element_name, unit_scale
from tdopf_jax._opf.problem import Problem
from tdopf_jax._opf.result import Optimum, with_states_of
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs.risk.limits import AFTER_OUTAGE, Limits
from tdopf_jax._runs.risk.search import Found, Tested
from tdopf_jax._strict_json import strict


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SafeDispatch:
    """What `opf_for_risk` returns. Read `meets_risk` first. With no dispatch, figures are NaN."""

    risk: float
    meets_risk: bool
    """Whether the upper end of `chance` is within the risk. If not, it is the safest one found."""
    chance: np.ndarray
    """The chance of being insecure, and the two ends of its 95% interval."""
    samples: int
    """How many the chance is from. The search saw none of them."""
    optimum: Optimum
    """The dispatch, with its prices and its verdict in the forecast itself."""
    problem: Problem
    """The problem that it is the optimum of, whose limits are narrowed by their margins."""
    grid: Grid | None
    """The network at its set-points, as for `sweep`."""
    cheapest_objective: float
    """That of the optimum with no margins."""
    _findings: dict[str, Any] = field(repr=False)
    _settings: dict[str, Any] = field(repr=False)

    @classmethod
    def _of(
        cls, problem: Problem, found: Found, risk: float, settings: dict[str, Any]
    ) -> "SafeDispatch":
        verdict = found.verdict
        chance = np.full(3, np.nan) if verdict is None else np.array(verdict.chance)
        findings: dict[str, Any] = {"unsolved": None, "limits": [], "curve": []}
        optimum = found.cheapest
        if verdict is not None:
            narrowed, optimum = verdict.dispatch.problem, verdict.dispatch.optimum
            if (asked := problem._formulation).states.may_drop:
                optimum = with_states_of(asked, narrowed, optimum)
                narrowed = with_fields(narrowed, states=asked.states)
            problem = with_fields(problem, _formulation=narrowed)
            findings = {
                "unsolved": len(verdict.tails.unsolved) / verdict.tails.count,
                "limits": _limits_at_risk(verdict),
                "curve": _curve([*found.on_the_way, verdict]),
            }
        return cls(
            risk=risk,
            meets_risk=bool(chance[2] <= risk),
            chance=chance,
            samples=0 if verdict is None else verdict.tails.count,
            optimum=optimum,
            problem=problem,
            grid=None if verdict is None else verdict.dispatch.grid,
            cheapest_objective=float(found.cheapest.objective),
            _findings=findings,
            _settings=settings | {"risk": risk},
        )

    @property
    def cost(self) -> float:
        """That of generation in the forecast, in $/h."""
        return float(self.optimum.cost)

    @property
    def price_of_safety(self) -> float:
        """What the margins add to the objective."""
        return float(self.optimum.objective) - self.cheapest_objective

    def __repr__(self) -> str:
        verdict = "within" if self.meets_risk else "NOT within"
        return (
            f"SafeDispatch({self.cost:.4f} $/h, insecure in {self.chance[0]:.3%} of samples, "
            f"{verdict} a risk of {100 * self.risk:g}%)"
        )

    def summary(self) -> dict[str, Any]:
        """What `tdopf opf --risk --json` prints.

        It is `Optimum.summary`, in which `feasible` also needs the risk to be met, and each limit's
        `bound` is inside its margin. Under `risk` it has:

        - `stated`, `meets_risk`, `chance`, `samples`, `cheapest_objective`, `price_of_safety`.
        - `feasible_in_forecast`: The verdict of `opf`, on the limits with their margins.
        - `unsolved`: The share of the samples in which some state has no power flow.
        - `limits`: Those that some sample breaks, the likeliest first. Each has its `kind`,
          `element`, `side`, `chance` and `margin`, in its `unit`. Its `state` is `intact`, or else
          the outage that comes nearest to it in the forecast, and the chance is then for any.
        - `curve`: The `objective` and the `chance` of each dispatch on the way, and of this one.
        """
        return self._with_risk(self.optimum.summary(self.problem))

    def _with_risk(self, summary: dict[str, Any]) -> dict[str, Any]:
        same = ("meets_risk", "chance", "samples", "cheapest_objective", "price_of_safety")
        risk = {"stated": self.risk, **{name: getattr(self, name) for name in same}}
        risk["feasible_in_forecast"] = summary["feasible"]
        feasible = summary["feasible"] and self.meets_risk
        return summary | {"feasible": feasible, "risk": strict(risk | self._findings)}


def _limits_at_risk(verdict: Tested) -> list[dict[str, Any]]:
    dispatch = verdict.dispatch
    topology = dispatch.grid.topology
    limits = Limits.of(dispatch.problem)
    names = dispatch.problem.state_names
    worst_outage = np.tile(dispatch.forecast.worst_outage, 2)
    broken = verdict.tails.broken
    found = []
    for place in np.argsort(-broken, kind="stable")[: np.count_nonzero(broken)]:
        kind = str(limits.kind[place])
        found.append(
            {
                "state": names[worst_outage[place] if limits.view[place] == AFTER_OUTAGE else 0],
                "kind": kind,
                "element": element_name(topology, kind, limits.row[place]),
                "side": "lower" if limits.is_lower[place] else "upper",
                "chance": broken[place] / verdict.tails.count,
                "margin": dispatch.margins[place] * unit_scale(topology, kind),
                "unit": KINDS[kind].unit,
            }
        )
    return found


def _curve(tested: list[Tested]) -> list[dict[str, Any]]:
    """The last dispatch, and each of the others that no cheaper one is as safe as."""
    chances = {each.dispatch.objective: each.chance for each in tested}
    curve: list[dict[str, Any]] = []
    for objective, chance in sorted(chances.items()):
        is_safer = not curve or chance.value < curve[-1]["chance"][0]
        if is_safer or objective == tested[-1].dispatch.objective:
            curve.append({"objective": objective, "chance": list(chance)})
    return curve
