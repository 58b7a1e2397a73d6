"""A series whose rows are the periods of one problem, solved in rolling windows.

A window is solved with some later rows, which only look ahead. What its last row leaves to the next
window is stored with its block, so a run that is resumed goes on exactly as it would have.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from tdopf_jax._batches import joined, rows_at
from tdopf_jax._cases.problems import quoted
from tdopf_jax._errors import Argument, InputError, warn
from tdopf_jax._flow.memory import make_room_for_code
from tdopf_jax._flow.paths import placed
from tdopf_jax._heap import release_freed_memory
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.linked.horizon import MOST_BUS_PERIODS, Carried, Horizon, require_linkable
from tdopf_jax._opf.linked.rounds import LinkedRounds
from tdopf_jax._opf.linked.schedule import Schedule, schedule_of
from tdopf_jax._opf.linked.stores import Stores
from tdopf_jax._opf.storage import Links
from tdopf_jax._physics.ranges import require_number
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs.options import LinkOptions
from tdopf_jax._runs.scenarios.sample import Sample
from tdopf_jax._runs.series.arrays import Rows
from tdopf_jax._runs.series.availability import RUNNING
from tdopf_jax._runs.series.static_ratings import like_for_like
from tdopf_jax._runs.series.tally import block_of
from tdopf_jax._runs.series.worker import SeriesWorker
from tdopf_jax._runs.storage.layout import Variable, labels
from tdopf_jax._runs.storage.store import Block
from tdopf_jax._runs.worker import BlockInputs

OF_STORES = {
    "storage_p": ("store", "MW"),
    "storage_q": ("store", "MVAr"),
    "storage_energy": ("store", "MWh"),
    "storage_value": ("store", "$/MWh"),
}
CARRIED = "carried_"
"""The names of a block's totals begin so if the next block needs them."""
_SAME_INTERVAL = 1e-6


class Linking(NamedTuple):
    """How the rows of a series are tied together. Its counts are of rows."""

    hours: float
    """The length of a row."""
    rows: int
    window: int
    lookahead: int
    carries_heat: bool
    stores: Stores
    ramp: np.ndarray
    """By generator, the MW by which it may move from one row to the next."""

    @classmethod
    def of(
        cls,
        problem: Formulation,
        links: Links,
        sample: Sample,
        options: LinkOptions,
        largest: np.ndarray,
    ) -> "Linking | None":
        """It is None for rows that are independent. `largest` are the units' `p_max`."""
        is_asked = options.linked or options.carry or options.window is not None
        if options.lookahead is not None and options.window is None:
            raise InputError(Argument("lookahead"), " needs ", Argument("window"), ".")
        # Random draws are no periods, so their stores stay as they do in a lone dispatch.
        if not is_asked and not (links.storage and sample.file is not None):
            if options.interval is not None:
                raise InputError(Argument("interval"), " needs ", Argument("linked"), ".")
            if sample.file is not None and problem.remedies is None and np.isfinite(links.share):
                warn("The rows are not linked, so they do not keep the ramp rate.")
            return None
        hours = _even_hours(
            sample, options, "A linked series" if is_asked else "A series with a store"
        )
        require_linkable(problem, hours=hours, carries_heat=options.carry)
        window = sample.count
        lookahead = 0
        if options.window is not None:
            window = _rows_in("window", options.window, hours)
            lookahead = (
                window
                if options.lookahead is None
                else _rows_in("lookahead", options.lookahead, hours)
            )
        most = MOST_BUS_PERIODS // problem.grid.topology.n_bus
        if min(window + lookahead, sample.count) > most:
            raise InputError(
                f"At most {most:,} rows of this network can be linked at once. Give a shorter ",
                Argument("window"),
                " and ",
                Argument("lookahead"),
                ", such as 24 hours each.",
            )
        units = problem.layout.units
        stores = Stores.of(jax.device_get(links.storage), units)
        stores.require_reachable(sample.count, hours)
        ramp = np.asarray(links.ramp(units, largest, hours))
        if not (stores.size or options.carry or np.isfinite(ramp).any()):
            warn("Nothing links the rows: there is no store, and no unit has a ramp rate.")
        return cls(hours, sample.count, window, lookahead, options.carry, stores, ramp)

    def arrays(self) -> dict[str, tuple[str, str]]:
        """The axis and the unit of each further array that the series has by scenario."""
        return {"shadow_ramp": ("gen", "$/h/p.u.")} | (OF_STORES if self.stores.size else {})

    def variables(self, problem: Formulation) -> dict[str, Variable]:
        """What a result file keeps of the links."""
        found = {"problem/ramp_between_rows": Variable("gen", "MW", self.ramp)}
        if not self.stores.size:
            return found
        columns = self.stores._asdict()
        found |= labels(store=columns.pop("names"))
        return found | {
            f"storage/{name}": Variable("store", "", each) for name, each in columns.items()
        }

    def settings(self) -> dict[str, Any]:
        return {
            "linked": True,
            "carry": self.carries_heat,
            "interval": 3600 * self.hours,
            "window": self.window * self.hours,
            "lookahead": self.lookahead * self.hours,
        }

    def final_energy(self, stop: int) -> np.ndarray:
        """By store, the least MWh at the end of a plan that goes up to this row.

        It is enough to reach the final energy from, and spends nothing that the store must keep.
        """
        stores = self.stores
        hours_left = (self.rows - stop) * self.hours
        if not hours_left:
            return np.asarray(stores.final)
        within_reach = stores.final - hours_left * stores.efficiency * stores.fastest_charge()
        return np.maximum(np.minimum(stores.initial, stores.final), within_reach)


def _even_hours(sample: Sample, options: LinkOptions, what: str) -> float:
    seconds = sample.intervals(options.interval, needed_by=what)
    if options.interval is not None:
        return options.interval / 3600
    if not len(seconds):
        raise InputError(f"{what} of one row needs ", Argument("interval"), ", that row's length.")
    usual = float(np.median(seconds))
    for row in np.flatnonzero(np.abs(seconds - usual) > _SAME_INTERVAL * usual):
        assert sample.times is not None
        before, after = map(quoted, sample.times[row : row + 2])
        raise InputError(
            f"{what} needs evenly spaced times. {after} is {seconds[row]:g} s after {before}, "
            f"where the usual step is {usual:g} s. Add any rows that are missing. If the clocks "
            "changed, give the study a timezone."
        )
    return usual / 3600


def _rows_in(name: str, hours: float, hours_a_row: float) -> int:
    require_number(name, hours)
    rows = hours / hours_a_row
    if abs(rows - round(rows)) > 1e-3 or (hours and not round(rows)):
        raise InputError(
            Argument(name),
            f" must be a whole number of rows, of {hours_a_row:g} h each, not {hours:g} h.",
        )
    return round(rows)


@dataclass(frozen=True, eq=False)
class LinkedWorker:
    """Computes a block from its own rows, those that it looks ahead to, and what was carried."""

    series: SeriesWorker
    linking: Linking

    @property
    def group(self) -> int:
        return self.linking.window

    @property
    def usual_block_size(self) -> int:
        return self.linking.window

    def run(self, start: int, stop: int, given: BlockInputs) -> Block:
        with placed():
            rows, carried = self._rows(start, stop, given, prefix=CARRIED)
            if (static := self.series.static) is not None:
                baseline = replace(self, series=static)
                theirs, more = baseline._rows(start, stop, given, prefix=f"{CARRIED}static_")
                rows |= like_for_like(rows, theirs)
                carried |= more
        block = block_of(start, stop, rows, given, self.series.kept)
        return replace(block, totals=block.totals | carried)

    def _rows(
        self, start: int, stop: int, given: BlockInputs, prefix: str
    ) -> tuple[Rows, dict[str, np.ndarray]]:
        """The block's rows, and what it leaves to the next, under names with this prefix."""
        linking = self.linking
        before = Carried.at_first(self.series.problem, linking.stores)
        if start:
            before = Carried._make(given[prefix + name] for name in Carried._fields)
        inputs = {name: each for name, each in given.items() if not name.startswith(CARRIED)}
        rows = []
        for first in range(start, stop, linking.window):
            make_room_for_code()
            release_freed_memory()  # the last window leaves holes that this one may not fit in
            count = min(linking.window, stop - first)
            numbers = range(first, min(first + count + linking.lookahead, linking.rows))
            own = [rows_at(inputs, number - start) for number in numbers]
            drawn = [self.series.scenario(*each) for each in zip(numbers, own, strict=True)]
            horizon = self._horizon(numbers, own, [each.problem for each in drawn], before)
            outcomes = LinkedRounds(horizon, self.series.convergence).outcomes(count)
            schedule = schedule_of(horizon, outcomes)
            for place, found in enumerate(schedule.periods):
                # A row's verdict covers its ramps and its stores too.
                found = with_fields(
                    found,
                    feasible=schedule.feasible[place],
                    max_violation=schedule.max_violation[place],
                )
                row = self.series.row(first + place, drawn[place], found)
                rows.append(
                    row | {name: getattr(schedule, name)[place, None] for name in OF_STORES}
                )
            before = _left_by(horizon, schedule)
        return joined(rows), {
            prefix + name: np.asarray(each) for name, each in before._asdict().items()
        }

    def _horizon(
        self, numbers: range, inputs: list[BlockInputs], periods: list[Formulation], before: Carried
    ) -> Horizon:
        linking = self.linking
        online = self.series.problem.grid.topology.gen_online
        return Horizon(
            periods=periods,
            running=np.array([online & own.get(RUNNING, True) for own in inputs]),
            hours=linking.hours,
            stores=linking.stores,
            final=linking.final_energy(numbers.stop),
            ramp=linking.ramp,
            carries_heat=linking.carries_heat,
            before=before,
        )


def _left_by(horizon: Horizon, schedule: Schedule) -> Carried:
    """A store waits through a row with no dispatch. Such a row leaves no output or temperature."""
    last = len(schedule.periods) - 1
    flow = schedule.periods[last].flow
    energies = np.vstack([horizon.before.energy, schedule.storage_energy])
    is_known = [True, *(bool(each.has_dispatch) for each in schedule.periods)]
    stores = horizon.stores
    return Carried(
        # Rounding must not pile up from one window to the next.
        energy=np.clip(energies[is_known][-1], stores.min_energy, stores.energy),
        gen_p=np.where(horizon.running[last], flow.gen_p, np.nan),
        temperature=np.asarray(flow.temperature),
    )


def carried_in(totals: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: each for name, each in totals.items() if name.startswith(CARRIED)}
