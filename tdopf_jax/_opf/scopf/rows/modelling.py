"""Some limits' excesses after their outages, as functions of the intact network's own values.

A value after an outage is its intact value, plus distribution factors times what the lost elements
carried, plus a constant that makes it exact at the present dispatch. Such a function is a form.
Most excesses are one form. One at a branch's end is the norm of two: active and reactive.
"""

from typing import NamedTuple

import jax
import numpy as np

from tdopf_jax._batches import joined, rows_at
from tdopf_jax._grid import Grid
from tdopf_jax._limits.branch_end import BranchEndKind, Components, Ends, places_at
from tdopf_jax._limits.kind import Asked, Stage, Terms
from tdopf_jax._limits.temperature import Temperature
from tdopf_jax._limits.values import Places
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.limit_ids import LimitAxis, LimitIds
from tdopf_jax._opf.margins import Margins
from tdopf_jax._opf.matching import distinct, equal_pairs, looked_up
from tdopf_jax._opf.nlp.outage_rows import Excesses, Forms
from tdopf_jax._opf.nlp.table import ABSENT
from tdopf_jax._opf.scopf.rows.kept_slopes import KeptSlopes, SlopeIds, recalled
from tdopf_jax._opf.scopf.rows.pools import pool_shares, with_pools_summed
from tdopf_jax._opf.scopf.rows.responses import Probes, Wanted, responses
from tdopf_jax._opf.scopf.rows.selection import has_two_ends
from tdopf_jax._opf.scopf.rows.sources import Sources

_LEAST_FACTOR = 1e-3
"""A smaller distribution factor gets no term. Each term ties two parts of the network together,
which fills in the programme's factors. The correction to the slopes makes up for those left out."""


class Modelled(NamedTuple):
    forms: Forms
    excesses: Excesses
    is_to_end: np.ndarray
    """By norm."""
    carried: np.ndarray
    """By excess: what is left of a change in the branch's temperature before the outage."""
    values: np.ndarray
    """The intact network's."""
    kept: KeptSlopes


class _Layout(NamedTuple):
    """Which forms the limits need. The linear excesses come first, and then each norm's pair."""

    linear: np.ndarray
    """The limits that are one form each."""
    owner: np.ndarray
    """By norm, its limit. The from ends come first."""
    end: np.ndarray
    """By norm."""

    @classmethod
    def of(cls, limits: LimitIds) -> "_Layout":
        is_norm = limits.of_kind(lambda kind: isinstance(kind, BranchEndKind))
        from_ends = np.flatnonzero(is_norm)
        to_ends = np.flatnonzero(has_two_ends(limits))
        return cls(
            linear=np.flatnonzero(~is_norm),
            owner=np.append(from_ends, to_ends),
            end=np.repeat([0, 1], [len(from_ends), len(to_ends)]),
        )

    @property
    def limit_of_form(self) -> np.ndarray:
        return np.append(self.linear, np.repeat(self.owner, 2))

    @property
    def pairs(self) -> np.ndarray:
        """(norm, P or Q): its two forms."""
        return len(self.linear) + np.arange(2 * len(self.owner)).reshape(-1, 2)


class _Readings(NamedTuple):
    """What the power flows after the outages say."""

    intact: np.ndarray
    """Every value of the intact network."""
    at_ends: np.ndarray
    """(norm, P or Q, 2): that power, and the end's voltage."""
    excess: np.ndarray
    """By limit, on its own side."""
    to_end_excess: np.ndarray
    """By norm at a to end."""
    kept: KeptSlopes
    """For each pair of a term and a source of its state, the term's slope in the source's load."""
    warming: np.ndarray
    carried: np.ndarray
    """These two are by limit, as in `Response`."""


def model_of(
    at: Margins, sources: Sources, limits: LimitIds, earlier: KeptSlopes | None
) -> Modelled:
    problem = at.problem
    grid = jax.device_get(problem.grid)
    layout = _Layout.of(limits)
    sources = rows_at(sources, np.flatnonzero(np.isin(sources.state, [0, *limits.state])))

    # A norm's weights depend on its flow, so at first only the places of its terms are known.
    linear, of_intact = _linear_terms(problem, grid, sources, limits.at(layout.linear))
    places_at_ends = places_at(grid, limits.row[layout.owner], layout.end)
    form = np.append(linear.limit, np.repeat(layout.pairs, 2))
    place = np.append(linear.place, places_at_ends)
    limit_of_term = layout.limit_of_form[form]
    term, source = equal_pairs(limits.state[limit_of_term], sources.state)
    slopes = SlopeIds(
        state=sources.state[source],
        power=sources.power[source],
        bus=sources.bus[source],
        stage=_stages(limits)[limit_of_term[term]],
        place=place[term],
    )
    read = _read(at, sources, limits, layout, places_at_ends, recalled(slopes, earlier), source)

    # Of a branch that loses circuits, only a share of the intact flow is left.
    lost = looked_up(
        (limits.state[limit_of_term], place), (sources.state, sources.place), sources.weight
    )
    share_left = 1.0 + lost * (place < Places.of(grid.topology).at_ends.size)
    ends = Ends(
        row=limits.row[layout.owner],
        end=layout.end,
        power=read.at_ends[..., 0],
        vm=read.at_ends[:, 0, 1],
        share_closed=share_left[len(linear.place) :].reshape(-1, 2, 2)[:, 0, 0],
        warming=read.warming[layout.owner],
    )
    components = _components(grid, problem.criteria.flow_limit, limits.at(layout.owner), ends)
    own = Terms(form, place, np.append(linear.weight, components.slopes))
    terms = joined(
        [
            own._replace(weight=own.weight * share_left),
            _terms_of_lost_elements(own, sources, term, source, read.kept.slopes),
            of_intact,
        ]
    )
    value = np.append(read.excess[layout.linear], components.value)
    return Modelled(
        forms=_in_variables(problem, value, terms),
        excesses=_excesses(layout, read),
        is_to_end=layout.end == 1,
        carried=np.where(limits.state == 0, 0.0, read.carried),
        values=with_pools_summed(problem, read.intact),
        kept=read.kept,
    )


def _stages(limits: LimitIds) -> np.ndarray:
    """By limit, the stage of a `Response` in which it holds."""
    return limits.of_kind(lambda kind: Stage.UNTIL_ACTION in kind.stages).astype(int)


def _linear_terms(
    problem: Formulation, grid: Grid, sources: Sources, limits: LimitIds
) -> tuple[Terms, Terms]:
    """Each kind's slopes: in the values of the limit's own state, and in the intact network's."""
    own_state = [Terms()]
    intact = [Terms()]
    for kind, places in limits.by_kind():
        asked = _asked(problem, grid, sources, limits.at(places))
        for found, terms in ((own_state, kind.slopes(asked)), (intact, kind.intact_slopes(asked))):
            found.append(terms._replace(limit=places[terms.limit]))
    return _in_order(joined(own_state)), _in_order(joined(intact))


def _asked(problem: Formulation, grid: Grid, sources: Sources, limits: LimitIds) -> Asked:
    return Asked(
        grid=grid,
        row=limits.row,
        side=limits.side,
        outage_buses=lambda place: sources.bus[sources.state == limits.state[place]],
        stopped_gens=lambda place: problem.states.disconnected[limits.state[place]].gens,
    )


def _in_order(terms: Terms) -> Terms:
    """Sorted by limit, and without those of no weight."""
    order = np.argsort(terms.limit, kind="stable")
    return rows_at(terms, order[terms.weight[order] != 0])


def _read(
    at: Margins,
    sources: Sources,
    limits: LimitIds,
    layout: _Layout,
    places_at_ends: np.ndarray,
    kept: KeptSlopes,
    source_of_slope: np.ndarray,
) -> _Readings:
    """Solves the limits' states, with a probe at each distinct load among their sources."""
    first_source, probe_of_source = distinct(sources.state, sources.power, sources.bus)
    probes = rows_at(Probes(sources.state, sources.power, sources.bus), first_source)
    probe = np.searchsorted(probes.state, limits.state)
    stage = _stages(limits)
    is_new = kept.age == 0

    every_place = np.arange(Places.of(at.problem.grid.topology).size)
    when_intact = np.zeros_like(every_place)
    of_end = np.repeat(layout.owner, 4)
    on_axis = LimitAxis.of(at.problem).places(limits)
    to_ends = layout.owner[layout.end == 1]
    heated = np.flatnonzero(limits.of_kind(lambda kind: isinstance(kind, Temperature)))
    of_heat = Wanted(probe[heated], (stage[heated], limits.row[heated]))
    found = responses(
        at,
        probes,
        values=joined(
            [
                Wanted(when_intact, (when_intact, every_place)),
                Wanted(probe[of_end], (stage[of_end], places_at_ends.ravel())),
            ]
        ),
        slopes=Wanted(
            probe_of_source[source_of_slope[is_new]],
            (kept.ids.stage[is_new], kept.ids.place[is_new]),
        ),
        sides=joined(
            [
                Wanted(probe, (limits.side, on_axis)),
                Wanted(probe[to_ends], (np.ones_like(to_ends), on_axis[to_ends])),
            ]
        ),
        warming=of_heat,
        carried=of_heat,
    )

    intact, at_ends = np.split(found["values"], [len(every_place)])
    excess, to_end_excess = np.split(found["sides"], [limits.size])
    carried, warming = np.zeros((2, limits.size))
    carried[heated] = found["carried"]
    warming[heated] = found["warming"]
    # The intact network is steady, so what its current adds is carried on without end.
    warming /= np.where(limits.state == 0, np.maximum(1 - carried, 1e-12), 1.0)
    slopes = kept.slopes.copy()
    slopes[is_new] = found["slopes"]
    return _Readings(
        intact=intact,
        at_ends=at_ends.reshape(-1, 2, 2),
        excess=excess,
        to_end_excess=to_end_excess,
        kept=kept._replace(slopes=slopes),
        warming=warming,
        carried=carried,
    )


def _components(grid: Grid, flow_limit: str, limits: LimitIds, ends: Ends) -> Components:
    found = Components(value=np.zeros((limits.size, 2)), slopes=np.zeros((limits.size, 2, 2)))
    for kind, own in limits.by_kind():
        assert isinstance(kind, BranchEndKind)
        found.value[own], found.slopes[own] = kind.components(grid, flow_limit, rows_at(ends, own))
    return found


def _terms_of_lost_elements(
    own: Terms, sources: Sources, term: np.ndarray, source: np.ndarray, slopes: np.ndarray
) -> Terms:
    """For each form and each source of its state: a distribution factor times the source."""
    first, which = distinct(own.limit[term], source)
    factor = np.nan_to_num(np.bincount(which, own.weight[term] * slopes, len(first)))
    # A form's first term gives the scale of its weights.
    counts = np.abs(factor) > _LEAST_FACTOR * np.abs(own.weight[term[first]])
    chosen = source[first[counts]]
    return Terms(
        limit=own.limit[term[first[counts]]],
        place=sources.place[chosen],
        weight=factor[counts] * sources.weight[chosen],
    )


def _excesses(layout: _Layout, read: _Readings) -> Excesses:
    to_ends = layout.owner[layout.end == 1]
    value = read.excess.copy()
    value[to_ends] = np.maximum(value[to_ends], read.to_end_excess)
    form = np.full(len(value), ABSENT)
    form[layout.linear] = np.arange(len(layout.linear))
    return Excesses(
        value=value,
        form=form,
        pairs=layout.pairs,
        owner=layout.owner,
        norm_excess=np.append(read.excess[layout.owner[layout.end == 0]], read.to_end_excess),
    )


def _in_variables(problem: Formulation, value: np.ndarray, terms: Terms) -> Forms:
    """The programme has one variable for each pool's MVAr, and none for a MVAr that is fixed."""
    units = problem.layout.units
    places = Places.of(problem.grid.topology)
    share = np.ones(places.size)
    share[places.gen_q] = pool_shares(problem) + units.mask(units.scheduled_q)
    weight = terms.weight * share[terms.place]
    counts = weight != 0
    return Forms(value, form=terms.limit[counts], place=terms.place[counts], weight=weight[counts])
