"""A branch's rating, which limits the MVA or the current at each of its ends."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from tdopf_jax._flow import Flow
from tdopf_jax._grid import Grid
from tdopf_jax._limits.branch_end import BranchEndKind, Components, Ends, carried
from tdopf_jax._limits.limit import Limit, Scope
from tdopf_jax._limits.loading import safe_sqrt, squared_at_ends

if TYPE_CHECKING:
    from tdopf_jax._opf.nlp.model import Rows
    from tdopf_jax._opf.nlp.network import Network


class BranchFlow(BranchEndKind):
    name = "flow"
    label = "flow"
    word = "flow"
    unit = "MVA"
    limits_both_ends = True
    makes_insecure = True
    follows_outputs = True

    def applies(self, scope: Scope) -> bool:
        return scope.flow_limit != "none"

    def measure(self, scope: Scope, flow: Flow) -> Limit:
        grid = scope.grid
        base = scope.base
        at_ends = squared_at_ends(grid, flow, scope.flow_limit)
        squared = jnp.maximum(*at_ends)
        limit = Limit(
            value=safe_sqrt(squared) / base,
            low=None,
            high=grid.rating / base,
            squared=squared / base**2,
            at_ends=[each / base**2 for each in at_ends],
        )
        return limit.only(grid.rating > 0)

    def add_rows(self, net: "Network") -> "Rows":
        model = net.model
        is_rated = net.closed & (net.rating > 0) & (net.rating < np.inf)

        # A priced overload is a variable, so that the two ends pay only once, for the greater.
        may_pay = net.is_outage & net.holds(self) & net.problem.is_priced
        overload = model.variables(
            where=np.broadcast_to(may_pay, net.branches.shape),
            group=net.beside[:, net.topology.from_bus],
            state=net.state,
        )
        model.limit(overload, 0.0, np.inf)
        model.add_costs(overload, coefficient=net.price_of(self), power=1.0)

        grid = net.grid
        xp = net.xp
        limits_current = net.problem.criteria.flow_limit == "current"
        by_current = xp.logical_not(grid.limits_mva)[None] & limits_current
        most = net.allowed(self, -np.inf, net.rating, is_rated)[1]
        return model.limit_flows(
            net.branches,
            most=most,
            rating=xp.where(is_rated, net.rating - net.margin(self)[1], 1.0),
            by_current=xp.where(by_current, 1.0, 0.0),
            scale_from=xp.where(by_current, grid.rated_v_from[None], 1.0),
            scale_to=xp.where(by_current, grid.rated_v_to[None], 1.0),
            overload=overload,
        )

    def components(self, grid: Grid, flow_limit: str, ends: Ends) -> Components:
        row = ends.row
        as_current = (flow_limit == "current") & np.logical_not(grid.limits_mva[row])
        found = carried(grid, ends, in_series=flow_limit == "series", as_current=as_current)
        rated_v = np.where(ends.end, grid.rated_v_to[row], grid.rated_v_from[row])
        scale = np.where(as_current, rated_v, 1.0)
        return Components(found.value * scale[:, None], found.slopes * scale[:, None, None])
