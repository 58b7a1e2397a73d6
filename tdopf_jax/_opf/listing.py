"""The outages that a problem was asked for, and the states that they make of a network."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError
from tdopf_jax._flow.paths import Kernels
from tdopf_jax._grid import LEAVES, Grid
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.revaluing import invalid_if
from tdopf_jax._opf.roles import Roles
from tdopf_jax._opf.states import States, states_for
from tdopf_jax._opf.storage import Storage
from tdopf_jax._opf.units import Units
from tdopf_jax._pytree import STATIC, arrays_for, pytree, with_fields
from tdopf_jax._security.connectivity import is_unsolvable, names_by_cause, refuse_named, survey
from tdopf_jax._security.contingency import stacked
from tdopf_jax._security.criteria import Criteria
from tdopf_jax._security.names import (
    ALL_BRANCHES,
    ALL_GENS,
    NO_OUTAGE,
    Outage,
    every_branch,
    every_gen,
)


@pytree
@dataclass(frozen=True, eq=False)
class Listing:
    """The outages as they were asked for, so that another grid can be given its own states."""

    entries: tuple[str | tuple[Any, ...] | None, ...] = field(metadata=STATIC)
    """`all`, `all-gens`, an `Outage`'s fields, or None for the next of `branches`."""
    branches: np.ndarray
    may_drop: bool = field(metadata=STATIC)
    accept_unsecured: bool = field(metadata=STATIC)
    store_buses: tuple[int, ...] = field(default=(), metadata=STATIC)
    """They are not empty, even where the grid has nothing there, so no outage may cut them off."""

    @classmethod
    def of(
        cls,
        outages: Sequence[Outage],
        may_drop: bool,
        accept_unsecured: bool,
        storage: Sequence[Storage],
    ) -> Self:
        entries = list[Any]()
        branches = []
        for outage in outages:
            if outage.listed:
                word = ALL_GENS if outage.gens else ALL_BRANCHES
                if word not in entries:
                    entries.append(word)
            elif outage.branch_row is not None and not outage.labelled:
                entries.append(None)
                branches.append(outage.branch_row)
            else:
                entries.append(astuple(outage))
        listing = cls(tuple(entries), np.array(branches, int), may_drop, accept_unsecured)
        return listing.with_stores(storage)

    def with_stores(self, storage: Sequence[Storage]) -> Self:
        """It is the same object if that changes no outage."""
        buses = tuple(sorted({each.bus for each in storage})) if self.entries else ()
        return self if buses == self.store_buses else with_fields(self, store_buses=buses)

    def outages(self, grid: Grid) -> list[Outage]:
        found = list[Outage]()
        rows = iter(np.asarray(self.branches).tolist())
        for entry in self.entries:
            if entry is None:
                row = next(rows)
                found.append(Outage(grid.topology.branch_names[row], (row,)))
            elif isinstance(entry, tuple):
                found.append(Outage(*entry))
            else:
                found += every_gen(grid) if entry == ALL_GENS else every_branch(grid)
        named = {each for each in found if not each.listed}
        return [each for each in found if not (each.listed and each in named)]


def listed_states(
    criteria: Criteria,
    grid: Grid,
    units: Units,
    outages: Sequence[Outage],
    listing: Listing,
    kernels: Kernels,
    strict: bool = True,
) -> States:
    """If `strict`, a named outage that leaves no network is an error. Otherwise it is a state with
    no power flow.
    """
    # As in a screen, `all-gens` is the case's own generators.
    own = [c for c in outages if not (c.listed and c.gens and c.gens[0] >= units.in_case)]
    if listing.store_buses:
        has_store = np.isin(np.arange(grid.topology.n_bus), listing.store_buses)
        grid = with_fields(grid, static_q=np.where(has_store, 1.0, grid.static_q))
    states, left_out = states_for(criteria, grid, units, own, kernels)
    if strict and NO_OUTAGE in left_out:
        raise InputError(f"No dispatch can solve this network. {left_out[NO_OUTAGE].message}")
    if strict:
        refuse_named(left_out)
    listed = {each: cause for each, cause in left_out.items() if each.listed}
    return with_fields(
        states,
        may_drop=listing.may_drop,
        excused=states.excused & listing.accept_unsecured,
        **names_by_cause(listed),
    )


def with_own_states(
    problem: Formulation, old: Formulation, listing: Listing, *, has_moved: bool
) -> Formulation:
    """Finds the states again, since in the problem's new grid outages may cut off other buses.

    `has_moved` says that the stores are at other buses than they were.
    """
    if arrays_for(problem.grid.in_service, listing) is np:
        known = _known_values(problem.grid, old.grid)
        if known is not None:
            return _relisted(problem, old, known, listing, has_moved)
    is_same = problem.grid.in_service is old.grid.in_service
    if is_same:
        return problem
    if ALL_BRANCHES in listing.entries:  # a branch that is closed anew would be one more outage
        is_closed = jnp.logical_and(problem.grid.in_service, problem.grid.topology._live_branch)
        problem = invalid_if(problem, jnp.any(is_closed & ~jnp.asarray(old.grid.in_service, bool)))
    may_cut_off = any(each.buses for each in problem.states.disconnected)
    if problem.criteria.islands == "fail" and not may_cut_off:
        return problem
    return invalid_if_stale(problem)


def after_switching(problem: Formulation, usual: Formulation, listing: Listing) -> Formulation:
    """The `usual` problem's states, in a network that has fewer branches in service.

    Those of `all` that now leave no network to solve are left out.
    """
    names = set(usual.state_names)
    outages = [each for each in listing.outages(usual.grid) if each.name in names]
    return _with_states(problem, problem.grid, outages, listing)


def _known_values(grid: Grid, old: Grid) -> Grid | None:
    """With the old values in place of any that are traced."""
    traced = [name for name in LEAVES if arrays_for(getattr(grid, name)) is not np]
    known = with_fields(grid, **{name: getattr(old, name) for name in traced})
    return known if arrays_for(known) is np else None


def _occupied(grid: Grid) -> Any:
    injections = grid.load_p, grid.load_q, grid.static_p, grid.static_q
    xp = arrays_for(injections)
    return xp.stack([xp.not_equal(each, 0) for each in injections]).any(axis=0)


def _relisted(
    problem: Formulation, old: Formulation, known: Grid, listing: Listing, has_moved: bool
) -> Formulation:
    units = problem.layout.units
    is_same = (
        not has_moved
        and arrays_for(old.grid) is np
        and units == old.layout.units
        and np.array_equal(known.in_service, old.grid.in_service)
        and np.array_equal(_occupied(known), _occupied(old.grid))
    )
    if is_same:
        return problem
    return _with_states(problem, known, listing.outages(known), listing)


def _with_states(
    problem: Formulation, known: Grid, outages: Sequence[Outage], listing: Listing
) -> Formulation:
    """If even the intact network leaves nothing to solve, its solves are `invalid_input`."""
    criteria = problem.criteria
    with jax.core.eval_context():
        states = listed_states(
            criteria,
            grid=known,
            units=problem.layout.units,
            outages=outages,
            listing=listing,
            kernels=problem.kernels,
            strict=False,
        )
        status, _ = survey(criteria, known, stacked([NO_OUTAGE]), problem.kernels)
        cuts_buses_off = is_unsolvable(np.asarray(status)).any()
    problem = replace(problem, states=states)
    return invalid_if(problem, np.array(True)) if cuts_buses_off else problem


def invalid_if_stale(problem: Formulation, *, or_unsolvable: bool = False) -> Formulation:
    """Makes the problem invalid if an outage cuts off other buses than its states say.

    A traced programme cannot change its variables, so it can only refuse to answer.
    """
    grid = problem.grid
    states = problem.states
    topology = problem.grid.topology
    roles, rows = Roles.of_distinct(problem.layout.units, states.disconnected)
    expected = ~roles.live[rows] & topology._live_bus
    graph = jax.lax.stop_gradient(grid)
    status, cut_off = survey(problem.criteria, graph, states.outages, problem.kernels)
    has_unit = np.isin(np.arange(topology.n_bus), topology.gen_bus[topology.gen_online])
    matters: Array = expected | (_occupied(graph) | has_unit)[None]
    stale = jnp.any((cut_off != expected) & matters & (status == 0)[:, None])
    return invalid_if(problem, stale | (jnp.any(status != 0) & or_unsolvable))
