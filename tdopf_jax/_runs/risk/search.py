"""The search: solve with margins, sample the dispatch, and choose the margins again.

The chance that it aims at falls step by step, so each step's samples describe the next dispatch
well. The dispatches on the way give the curve of cost against risk.
"""

import logging
from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.result import Optimum
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._runs.estimates.statistics import chance
from tdopf_jax._runs.options import OnProgress
from tdopf_jax._runs.risk.counts import MOST_BY_DEFAULT, chance_to_aim_at
from tdopf_jax._runs.risk.dispatching import Dispatch, Dispatcher
from tdopf_jax._runs.risk.sampling import FIRST_FOR_SEARCH, Sampler
from tdopf_jax._runs.risk.tails import Tails, errors_for

log = logging.getLogger("tdopf_jax")

_FIRST_AIM = 0.25
_FALL = 4.0
"""The factor by which the aim falls from one step to the next."""
_NEAR = 1.3
"""A dispatch within this multiple of the aim has much the same errors as the one sought."""
_EVENTS_ON_THE_WAY = 200
_EVENTS_OUT_OF_REACH = 5000
_MOST_STEPS = 20
_PROGRESS = 0.9
_PATIENCE = 2
"""The risk is out of reach once so many steps fail to cut the least chance to that share."""
_RESPONSES = 0.7, 2.0
"""The range within which a measured response is believed."""
_BISECTIONS = 5
_VERDICTS = 3
"""If one fails, its samples guide another try, and the next verdict has fresh ones."""


class Chance(NamedTuple):
    """With the two ends of its 95% interval."""

    value: float
    low: float
    high: float


class Tested(NamedTuple):
    """A dispatch, and its power flows in some samples."""

    dispatch: Dispatch
    tails: Tails

    @property
    def chance(self) -> Chance:
        """That of being insecure."""
        return Chance._make(chance(np.array(self.tails.insecure), np.array(self.tails.count)))


class Found(NamedTuple):
    cheapest: Optimum
    verdict: Tested | None = None
    """It is None if there is no dispatch even without margins."""
    on_the_way: tuple[Tested, ...] = ()


def search(
    problem: Formulation,
    sampler: Sampler,
    risk: float,
    count: int,
    convergence: Convergence,
    progress: OnProgress | None = None,
) -> Found:
    """`count` is how many samples a verdict has."""
    dispatcher = Dispatcher(problem, convergence)
    if not dispatcher.cheapest.has_dispatch:
        return Found(dispatcher.cheapest)
    return _Search(dispatcher, sampler, risk, count, progress).found()


class _Search:
    def __init__(
        self,
        dispatcher: Dispatcher,
        sampler: Sampler,
        risk: float,
        count: int,
        progress: OnProgress | None,
    ) -> None:
        self._dispatcher = dispatcher
        self._sampler = sampler
        self._risk = risk
        self._count = count
        self._progress = progress or (lambda done, total: None)
        self._aim = chance_to_aim_at(risk, count)
        # A verdict on very few samples needs a tiny aim, which must not make the search endless.
        self._most_samples = max(count, min(2 * _EVENTS_ON_THE_WAY / risk, MOST_BY_DEFAULT))
        self._drawn = FIRST_FOR_SEARCH
        self._response = 1.0
        """How many times as far the chance's logarithm falls as the last samples foresaw."""
        self._on_the_way: list[Tested] = []

    def found(self) -> Found:
        cheapest = self._dispatcher.cheapest
        dispatch = self._dispatcher.without_margins()
        guide = None
        if cheapest.covered.all():  # no margin secures an outage that had to be given up
            guide = self._descended(dispatch)
        if guide is not None and guide.chance.high < self._aim / _NEAR:
            guide = self._backed_off(guide)
        verdict = self._out_of_reach(dispatch) if guide is None else self._verdict(guide)
        steps = len(self._on_the_way) + 2
        self._progress(steps, steps)
        return Found(cheapest, verdict, tuple(self._on_the_way))

    def _descended(self, dispatch: Dispatch) -> Tested | None:
        """A dispatch near the aim, in as many samples as a verdict has. None if there is none."""
        expected = 1.0
        patience = _PATIENCE
        while patience and len(self._on_the_way) < _MOST_STEPS:
            count = round(min(_EVENTS_ON_THE_WAY / self._step_from(expected), self._most_samples))
            is_near = expected <= _NEAR * self._aim
            tested = self._sampled(
                dispatch, max(count, self._count) if is_near else count, expected
            )
            measured = tested.chance.value
            if self._on_the_way:
                self._note_response(self._on_the_way[-1], tested)
            if is_near and tested.chance.low <= _NEAR * self._aim:
                return tested
            step = self._step_from(measured)
            if step < self._step_from(expected) / 2:  # it is safer than these few samples can say
                expected = measured
                continue
            least = min((each.chance.value for each in self._on_the_way), default=np.inf)
            patience -= measured > _PROGRESS * least
            self._on_the_way.append(tested)
            self._report(measured)
            dispatch = self._dispatcher.shared_anew(self._to_ask_for(step, tested), *tested)
            foreseen = tested.tails.chance(dispatch.forecast.spare)
            # The new dispatch's errors will differ from these, as they did at the last step.
            expected = (
                min(measured * (foreseen / measured) ** self._response, 1.0) if measured else 0.0
            )
        return None

    def _backed_off(self, safe: Tested) -> Tested:
        """A cheaper dispatch that is still within the aim, by bisection.

        Outages that are drawn make the chance fall in jumps, which the errors do not foresee.
        """
        too_risky = [each.dispatch for each in self._on_the_way if each.chance.value > self._aim]
        if not too_risky or not safe.dispatch.margins.any():
            return safe
        risky = too_risky[-1]
        for _ in range(_BISECTIONS):
            halfway = self._dispatcher.between(risky, safe.dispatch)
            tested = self._sampled(halfway, safe.tails.count, self._aim)
            if tested.chance.value > self._aim:
                self._on_the_way.append(tested)
                risky = halfway
                continue
            safe = tested
            if safe.chance.high >= self._aim / _NEAR:
                break
        return safe

    def _report(self, chance: float) -> None:
        done = len(self._on_the_way)
        steps_left = round(np.log(max(chance / self._aim, 1)) / np.log(_FALL))
        self._progress(done, done + steps_left + 2)

    def _note_response(self, before: Tested, after: Tested) -> None:
        """Errors change with the dispatch, as when a cooler line depends less on the wind."""
        then, now = before.chance.value, after.chance.value
        foreseen = before.tails.chance(after.dispatch.forecast.spare)
        is_a_clear_fall = 0 < foreseen < then / 2 and now > 0
        if is_a_clear_fall and then < _NEAR * _FIRST_AIM:
            response = np.log(now / then) / np.log(foreseen / then)
            self._response = float(np.clip(response, *_RESPONSES))

    def _to_ask_for(self, aim: float, tested: Tested) -> float:
        """The chance by these samples' errors at which the true one should be the `aim`."""
        now = tested.chance.value
        return float(now * (aim / now) ** (1 / self._response)) if now else aim

    def _step_from(self, chance: float) -> float:
        """The next aim."""
        step = min(chance / _FALL, _FIRST_AIM)
        return self._aim if step < 2 * self._aim else step

    def _verdict(self, guide: Tested) -> Tested:
        aim = self._aim
        for attempt in range(_VERDICTS if self._sampler.draws.is_random else 1):
            dispatch = guide.dispatch
            asked = self._to_ask_for(aim, guide)
            is_past_a_jump = guide.chance.high < aim / _NEAR
            if dispatch.margins.any() and not is_past_a_jump:
                dispatch = self._dispatcher.shifted(asked, *guide, within=0.01)
            elif guide.chance.value > aim:
                dispatch = self._dispatcher.shared_anew(asked, *guide)
            tested = self._tested(dispatch, self._for_verdict(attempt, self._count), self._aim)
            is_stuck = guide.tails.chance(dispatch.forecast.spare) > _NEAR * asked
            if tested.chance.high <= self._risk or is_stuck:
                break
            guide = tested
            aim *= np.sqrt(self._aim / tested.chance.value)  # it may miss again on the same side
        return tested

    def _out_of_reach(self, first: Dispatch) -> Tested:
        """The verdict on the safest dispatch. A high chance needs fewer samples."""
        safest = min(self._on_the_way, key=lambda each: each.chance.high, default=None)
        least = 1.0 if safest is None else max(safest.chance.low, self._aim)
        count = min(self._count, round(_EVENTS_OUT_OF_REACH / least))
        dispatch = first if safest is None else safest.dispatch
        return self._tested(dispatch, self._for_verdict(0, count), self._aim)

    def _for_verdict(self, attempt: int, count: int) -> range:
        """Without draws, the verdict has a file's odd rows, and the search its even ones."""
        if not self._sampler.draws.is_random:
            return range(1, 2 * self._count, 2)
        return range(attempt * count, (attempt + 1) * count)

    def _sampled(self, dispatch: Dispatch, count: int, expected: float) -> Tested:
        numbers = range(0, 2 * self._count, 2)
        if self._sampler.draws.is_random:
            numbers = range(self._drawn, self._drawn + count)
            self._drawn += count
        return self._tested(dispatch, numbers, max(expected, self._aim))

    def _tested(self, dispatch: Dispatch, numbers: range, expected: float) -> Tested:
        kept = errors_for(expected, len(numbers))
        problem = self._dispatcher.problem
        tails = self._sampler.tails(problem, dispatch.grid, dispatch.forecast, numbers, kept)
        log.info(
            f"At {dispatch.objective:.4f}, {tails.insecure:,} of {tails.count:,} samples are "
            "insecure."
        )
        return Tested(dispatch, tails)
