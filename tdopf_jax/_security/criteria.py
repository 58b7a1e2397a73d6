"""What makes a state secure, as one value that every command is given."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import Argument, InputError, require_choice, warn
from tdopf_jax._flow import Flow
from tdopf_jax._flow.regulation.schedules import rescheduled
from tdopf_jax._flow.regulation.settings import as_regulated
from tdopf_jax._flow.stranded_reference import may_strand_reference
from tdopf_jax._grid import Grid
from tdopf_jax._limits import KINDS, OUTAGE_LIMITS, row_count
from tdopf_jax._limits.limit import Margin, Scope
from tdopf_jax._limits.temperature import Temperature, TemperatureUntilAction
from tdopf_jax._physics.parameters import require_transient
from tdopf_jax._physics.ranges import require_number
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._pytree import STATIC, AnyArray, arrays_for, pytree, with_fields
from tdopf_jax._security.contingency import Contingency, is_outage, without
from tdopf_jax._security.options import OUTAGE_RATINGS, ReactiveOptions, SecurityOptions
from tdopf_jax._security.tariff import Tariff


@pytree
@dataclass(frozen=True, eq=False, kw_only=True)
class Criteria:
    """The limits that a secure state keeps, and the rules by which its power flow is solved.

    Most fields are the checked values of the `SecurityOptions` and `ReactiveOptions` of the same
    names. None stands for an option that is not in use.
    """

    max_temperature: Array | None
    """By branch, the temperature limit in °C."""
    outage_vmin: Array | None
    outage_vmax: Array | None
    duration: Array | None
    margins: dict[str, Margin] = field(default_factory=dict)
    """By kind, how far its limits are narrowed."""
    flow_limit: str = field(metadata=STATIC)
    outage_rating: str = field(metadata=STATIC)
    outage_limits: tuple[str, ...] | None = field(metadata=STATIC)
    """The limits that hold after an outage, or None for all. Where one word of the option covers
    several kinds of limit, the first of them stands for the rest."""
    islands: str = field(metadata=STATIC)
    q_limits: bool = field(metadata=STATIC)
    release_q_limits: bool = field(metadata=STATIC)
    set_points: bool = field(default=True, metadata=STATIC)
    """Whether to check scheduled outputs and held voltages. A dispatch bounds them as controls."""
    kinds: tuple[str, ...] = field(default=(), metadata=STATIC)
    """The kinds of limit that the study has."""
    reference_may_strand: bool = field(default=False, metadata=STATIC)
    """Whether an outage may leave a reference bus cut off from most of the network, in which case
    the larger part is the one to solve."""
    tariff: Tariff = field(default=Tariff(), metadata=STATIC)
    counts_on_stops: bool = field(default=False, metadata=STATIC)
    """Whether a dispatch counts on governors or `q_limits` to stop its units at their limits. They
    do so only after an outage: in the intact network, the dispatch must keep them inside."""
    acts: bool = field(default=False, metadata=STATIC)
    """Whether an action follows an outage. The limits are then steady ones, after the action, and
    `duration` is how long the temperatures must hold without it."""
    regulators: tuple[bool, ...] = field(default=(), metadata=STATIC)
    """For a dispatch, whether each regulator acts after an outage. It is empty if none does. In the
    dispatch's own grid none acts."""
    has_regulators: bool = field(default=False, metadata=STATIC)
    """Whether some act in the grid itself."""

    @classmethod
    def of(
        cls,
        grid: Grid,
        heat: ThermalModel | None,
        options: SecurityOptions,
        reactive: ReactiveOptions | None = None,
    ) -> Self:
        """Checks the options, and makes the criteria for this grid and thermal model."""
        choices = {}
        reactive = reactive or ReactiveOptions()
        for name, declared in options.declared().items():
            if declared.choices:
                given = getattr(options, name)
                choices[name] = declared.usual if given is None else given
                require_choice(name.replace("_", " "), choices[name], declared.choices)
        require_number("outage_vmin", options.outage_vmin)
        require_number("outage_vmax", options.outage_vmax)
        criteria = cls(
            max_temperature=None,
            outage_vmin=_as_float(options.outage_vmin),
            outage_vmax=_as_float(options.outage_vmax),
            duration=None,
            has_regulators=grid.topology._is_regulated,
            outage_limits=outage_kinds(options.outage_limits),
            q_limits=bool(reactive.q_limits or reactive.release_q_limits),
            release_q_limits=bool(reactive.release_q_limits),
            **choices,
        )
        criteria = criteria.with_duration(grid, heat, options.duration)
        criteria = criteria.with_max_temperature(grid, heat, options.max_temperature)
        return criteria.for_grid(grid)

    def with_duration(self, grid: Grid, heat: ThermalModel | None, duration: Any) -> Self:
        if duration is not None:
            require_transient(grid, heat, duration, "duration")
        return with_fields(self, duration=_as_float(duration))

    def with_max_temperature(self, grid: Grid, heat: ThermalModel | None, given: Any) -> Self:
        """A copy with this temperature limit, which is checked unless it is traced."""
        is_traced = arrays_for(given) is not np
        if is_traced:
            hottest = jnp.broadcast_to(given, grid.topology.n_branch).astype(float)
            hottest = jnp.where(jnp.isnan(hottest), jnp.inf, hottest)  # NaN is no limit
            return with_fields(self, max_temperature=hottest)
        known = temperature_limits(grid, heat, given)
        return with_fields(self, max_temperature=known if np.isfinite(known).any() else None)

    def for_grid(self, grid: Grid) -> Self:
        """A copy whose `kinds` and `reference_may_strand` suit this grid, which may be traced."""
        scope = self._scope(grid, after_outage=False)
        kinds = tuple(name for name, kind in KINDS.items() if kind.applies(scope))
        is_traced = arrays_for(grid.participation) is not np
        if is_traced:
            return with_fields(self, kinds=kinds)
        may_strand = may_strand_reference(grid, self.islands)
        return with_fields(self, kinds=kinds, reference_may_strand=may_strand)

    def for_dispatch(self, grid: Grid) -> Self:
        """A copy for a dispatch, whose units may stop at their limits only after an outage."""
        stops = self.q_limits or grid.topology._governed
        return with_fields(self, counts_on_stops=stops).for_grid(grid)

    def widened(self, grid: Grid, by: float) -> Self:
        """A copy with every limit relaxed by this many p.u."""
        tables = {kind: np.full((2, row_count(grid.topology, kind)), -by) for kind in self.kinds}
        margins = {kind: Margin(low=table, high=table) for kind, table in tables.items()}
        return with_fields(self, margins=margins)

    def holds_after_outage(self, kind: str) -> bool:
        return self.outage_limits is None or OUTAGE_LIMITS[KINDS[kind].word] in self.outage_limits

    def hottest(self, grid: Grid) -> AnyArray:
        """By branch, the temperature limit in °C. It is infinite where there is none."""
        if self.max_temperature is None:
            return np.full(grid.topology.n_branch, np.inf)
        return self.max_temperature

    def emergency_rating(self, grid: Grid) -> AnyArray:
        """By branch, the rating that holds after an outage. It is 0 if that is not monitored."""
        chosen = getattr(grid, OUTAGE_RATINGS[self.outage_rating])
        xp = arrays_for(chosen, grid.rating, grid.monitored)
        rating = xp.where(xp.greater(chosen, 0), chosen, grid.rating)
        return xp.where(grid.monitored, rating, 0.0)

    def voltage_band(self, grid: Grid, after_outage: AnyArray | bool) -> tuple[AnyArray, AnyArray]:
        """By bus, the lowest and the highest voltage allowed, in p.u.

        `after_outage` may be an array by state, with a last axis of length 1.
        """
        limits = grid.v_min, grid.v_min_outage, grid.v_max, grid.v_max_outage
        xp = arrays_for(self, limits, after_outage)

        def in_force(normal: Array, emergency: Array) -> AnyArray:
            applies = xp.logical_and(after_outage, xp.not_equal(emergency, 0))
            return xp.where(applies, emergency, normal)

        low = in_force(grid.v_min, grid.v_min_outage)
        high = in_force(grid.v_max, grid.v_max_outage)
        if self.outage_vmin is not None:
            low = xp.where(after_outage, xp.minimum(low, self.outage_vmin), low)
        if self.outage_vmax is not None:
            high = xp.where(after_outage, xp.maximum(high, self.outage_vmax), high)
        return low, high

    def scope(self, grid: Grid, outage: Contingency, intact: Flow | None = None) -> Scope:
        """The network and the limits that hold after an outage of the intact `grid`.

        The scope's grid is only for checking limits. It has the emergency ratings, while the normal
        ones say how a branch heats.
        """
        after_outage = is_outage(outage)
        v_min, v_max = self.voltage_band(grid, after_outage)
        rating = jnp.where(after_outage, self.emergency_rating(grid), grid.rating)
        limited = without(grid.replace(rating=rating, v_min=v_min, v_max=v_max), outage)
        return self._scope(limited, after_outage, intact)

    def _scope(self, grid: Grid, after_outage: Array | bool, intact: Flow | None = None) -> Scope:
        is_timed = self.duration is not None and self.holds_after_outage(Temperature.name)
        return Scope(
            grid=grid,
            after_outage=after_outage,
            flow_limit=self.flow_limit,
            outage_rating=self.outage_rating,
            max_temperature=self.max_temperature,
            set_points=self.set_points,
            stops_at_p=after_outage if self.counts_on_stops and grid.topology._governed else None,
            stops_at_q=after_outage if self.counts_on_stops and self.q_limits else None,
            awaits_action=self.acts and is_timed,
            intact=intact,
        )

    @property
    def needs_intact_flow(self) -> bool:
        """Whether a state means nothing unless the network before its outage has a power flow."""
        return bool(self.regulators) or any(KINDS[kind].needs_intact_flow for kind in self.kinds)

    @property
    def uses_intact_flow(self) -> bool:
        """Whether that flow should be solved first, even for a steady state."""
        return self.has_regulators or self.needs_intact_flow

    @property
    def set_points_move(self) -> bool:
        """Whether an outage can change the voltage at a bus that a running unit holds."""
        return self.q_limits or bool(self.regulators)

    def before_outage(self, grid: Grid, intact: Flow) -> Grid:
        """The grid with its regulators as they are in its `intact` flow."""
        if self.regulators:
            return rescheduled(grid, self.regulators, intact)
        return as_regulated(grid, intact)

    @property
    def awaits_action(self) -> bool:
        """Whether an outage has two stages with limits: until the action, and after it."""
        return TemperatureUntilAction.name in self.kinds

    @property
    def timed_kind(self) -> str | None:
        """The kind of limit on temperatures that are still changing, if the study has one."""
        if self.acts:
            return TemperatureUntilAction.name if self.awaits_action else None
        return None if self.duration is None else Temperature.name

    def flow_rules(self, outage: Contingency | None = None) -> dict[str, Any]:
        """The arguments of `solve_flow` for the state after an `outage`, or for the intact one."""
        names = ("q_limits", "release_q_limits", "islands", "reference_may_strand")
        rules = {name: getattr(self, name) for name in names}
        if self.counts_on_stops:
            rules["switches"] = outage is not None and is_outage(outage)
        return rules

    def settings(self) -> dict[str, Any]:
        """The criteria as a result file stores them."""
        return SecurityOptions.settings_of(self) | ReactiveOptions.settings_of(self)


def _as_float(value: Any) -> Any:
    return None if value is None else arrays_for(value).asarray(value, float)


def outage_kinds(names: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """The kinds of limit that these words name, or None for all. Commas may separate the words."""
    if names is None:
        return None
    given = [names] if isinstance(names, str) else names
    words = {word.strip().lower() for name in given for word in str(name).split(",")}
    for word in words:
        require_choice("outage limit", word, (*OUTAGE_LIMITS, "all", "none"), about="outage_limits")
    if "all" in words or words >= OUTAGE_LIMITS.keys():
        return None
    return tuple(kind for word, kind in OUTAGE_LIMITS.items() if word in words)


def temperature_limits(grid: Grid, heat: ThermalModel | None, given: Any) -> np.ndarray:
    """Each branch's limit in °C, checked. It is infinite where there is none."""
    count = grid.topology.n_branch
    if given is None:
        return np.full(count, np.inf)
    if np.shape(given) not in ((), (count,)):
        raise InputError(
            Argument("max_temperature"), f" needs one value, or one for each of {count} branches."
        )
    hottest = np.where(np.isnan(given), np.inf, np.broadcast_to(given, count))
    if not np.isfinite(hottest).any():
        return hottest
    if heat is None:
        raise InputError(
            "A temperature limit needs a thermal model: give a rise or the weather.",
            about="max_temperature",
        )
    if heat._by_rise_alone and arrays_for(heat.rise) is np and not np.any(heat.rise):
        warn("With a rise of 0 no branch heats, so the temperature limits say nothing.")
    return hottest
