"""A series in which each row is a forecast, and gets the cheapest dispatch for a stated risk."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tdopf_jax._batches import joined, rows_at
from tdopf_jax._errors import Argument, InputError
from tdopf_jax._flow.paths import placed
from tdopf_jax._opf.problem import Problem, formulation_of
from tdopf_jax._physics.thermal import WEATHER
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs.options import LinkOptions
from tdopf_jax._runs.risk.job import count_for, require_usable, rule_in_samples
from tdopf_jax._runs.risk.sampling import Sampler
from tdopf_jax._runs.risk.search import search
from tdopf_jax._runs.scenarios.sample import Sample
from tdopf_jax._runs.series.arrays import Rows
from tdopf_jax._runs.series.availability import RUNNING
from tdopf_jax._runs.series.tally import block_of
from tdopf_jax._runs.series.worker import SeriesWorker
from tdopf_jax._runs.storage.store import Block
from tdopf_jax._runs.worker import BlockInputs
from tdopf_jax._security.options import ReactiveOptions
from tdopf_jax._weather.whole_line import FITTED


class RiskByRow(NamedTuple):
    risk: float
    sampler: Sampler
    """Its rows are the members of the weather."""
    per_verdict: int

    @classmethod
    def of(
        cls,
        problem: Problem,
        sample: Sample,
        link: LinkOptions,
        risk: float,
        samples: int | None,
        q_limits: bool | None,
    ) -> "RiskByRow":
        asked = formulation_of(problem, "opf_series")
        require_usable(asked, risk, samples)
        if sample.file is None:
            raise InputError("With no rows there is one dispatch for a risk. Call opf_for_risk.")
        if link != LinkOptions() or problem.storage:
            raise InputError(
                Argument("risk"),
                " is for each row by itself, and so cannot go with linked rows or stores.",
            )
        sampler = Sampler(sample.draws, rule_in_samples(asked, q_limits), rows=sample.members)
        dispatches = sample.count // sample.members
        return cls(risk, sampler, count_for(asked, sampler, risk, samples, dispatches))

    def settings(self) -> dict[str, Any]:
        rule = ReactiveOptions.settings_of(self.sampler.reactive)
        return {"risk": self.risk, "samples": self.per_verdict, "in_samples": rule}

    def findings(self, rows: Callable[[str], np.ndarray]) -> dict[str, Any]:
        return {
            "stated": self.risk,
            "samples": self.per_verdict,
            "meets_risk": rows("meets_risk"),
            "chance": np.column_stack([rows(f"chance{end}") for end in ("", "_low", "_high")]),
            "price_of_safety": rows("objective") - rows("cheapest_objective"),
        }


@dataclass(frozen=True, eq=False)
class RiskWorker:
    """A block's inputs have a row for each hour and member. The first member is the forecast."""

    series: SeriesWorker
    by_row: RiskByRow
    group: int = 1
    usual_block_size: int = 1

    def run(self, start: int, stop: int, given: BlockInputs) -> Block:
        members = self.by_row.sampler.rows
        by_hour = np.arange((stop - start) * members).reshape(-1, members)
        with placed():
            rows = [self._row(start + k, rows_at(given, each)) for k, each in enumerate(by_hour)]
        forecasts = rows_at(given, by_hour[:, 0])
        return block_of(start, stop, joined(rows), forecasts, self.series.kept)

    def _row(self, number: int, members: BlockInputs) -> Rows:
        risk, sampler, count = self.by_row
        forecast = rows_at(members, 0)
        weather = {name: members[name] for name in (*WEATHER, *FITTED) if name in members}
        sampler = replace(sampler, read=partial(rows_at, weather), running=forecast.get(RUNNING))
        if sampler.rows == 1:  # the forecast has that weather already
            sampler = replace(sampler, rows=0)
        scenario = self.series.scenario(number, forecast)
        found = search(scenario.problem, sampler, risk, count, self.series.convergence)

        optimum = found.cheapest
        chance = np.full(3, np.nan)
        if found.verdict is not None:
            optimum = found.verdict.dispatch.optimum
            chance = np.array(found.verdict.chance)
            scenario = scenario._replace(problem=found.verdict.dispatch.problem)
        meets_risk = chance[2] <= risk
        optimum = with_fields(optimum, feasible=optimum.feasible & meets_risk)
        figures = {
            "meets_risk": meets_risk,
            "chance": chance[0],
            "chance_low": chance[1],
            "chance_high": chance[2],
            "cheapest_objective": float(found.cheapest.objective),
        }
        own = {name: np.array([value]) for name, value in figures.items()}
        return self.series.row(number, scenario, optimum) | own
