"""Where the rounds of cuts stand: all that changes from one round to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.nlp.outage_rows import OutageRows
from tdopf_jax._opf.scopf import sizes, trust_region
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.merit import Merit
from tdopf_jax._opf.scopf.rows.linearisation import Learned, Linearisation
from tdopf_jax._opf.scopf.short_list import ShortList
from tdopf_jax._opf.scopf.stopping import Progress
from tdopf_jax._opf.scopf.trust_region import TrustRegion
from tdopf_jax._opf.scopf.whole_networks import WholeNetworks


class MadeCuts(NamedTuple):
    """Cuts, with what they were made for. After a step that is refused, they serve again."""

    centre: Candidate
    whole: tuple[int, ...]
    linearisation: Linearisation
    rows: OutageRows


@dataclass(frozen=True, kw_only=True)
class Position:
    centre: Candidate
    """The dispatch at which the cuts are made."""
    last_fully_screened: Candidate
    """The last centre that was solved in every outage."""
    best: Candidate | None
    """The best of those, among those that `Merit.admits`."""
    learned: Learned
    region: TrustRegion
    progress: Progress
    whole: WholeNetworks
    short_list: ShortList
    fell_short: np.ndarray
    """The states that have at some time broken a limit even with their best action."""
    flat_start_fails: bool
    """Whether the programme has needed too many iterations from a flat start."""
    nearby_start_fails: bool = False
    """The same for a start at the outages' own power flows."""
    unsolved_may_wait: bool = True
    """Whether every step so far has left fewer states with no power flow."""
    last_expected: float = 0.0
    """What the last step expected to save."""
    screen_seconds: float
    """The longest that a screen has taken."""
    cuts: MadeCuts | None = None

    @classmethod
    def first(
        cls, problem: Formulation, centre: Candidate, whole: Sequence[int], merit: Merit
    ) -> "Position":
        """`centre` has been screened in every outage that is to be held."""
        learned = centre.learned or Learned()
        weight = 0.0
        if problem.remedies is not None:
            # Most states then have no cuts, so a free step would wander far in what costs nothing.
            paid = merit.of(centre) - float(centre.local.valuation.minimised)
            weight = max(paid, 0.0) / len(problem.layout.base)
        return cls(
            centre=centre,
            last_fully_screened=centre,
            best=centre if merit.admits(centre) else None,
            learned=learned,
            region=TrustRegion(weight),
            progress=Progress(),
            whole=WholeNetworks.of(problem, whole),
            short_list=ShortList(outages=len(centre.margins.screened) - 1),
            fell_short=np.unique(learned.kept().state),
            screen_seconds=centre.margins.seconds_a_state * len(centre.margins.screened),
            flat_start_fails=bool(centre.local.iterations > sizes.MOST_ITERATIONS),
        )

    def moved_to(self, centre: Candidate, learned: Learned, merit: float) -> "Position":
        rounds = self.short_list.rounds_unscreened + 1
        has_mended = len(centre.unsolved) < len(self.centre.unsolved)
        return replace(
            self,
            centre=replace(centre, learned=learned),
            unsolved_may_wait=self.unsolved_may_wait and has_mended,
            learned=learned,
            progress=self.progress.noting(merit),
            short_list=self.short_list._replace(rounds_unscreened=rounds),
        )

    def back_at(self, earlier: Candidate) -> "Position":
        """At an earlier centre that was solved in every outage, with its multipliers."""
        multipliers = (earlier.learned or Learned()).multipliers
        return replace(
            self,
            centre=earlier,
            last_fully_screened=earlier,
            learned=self.learned._replace(multipliers=multipliers),
            short_list=self.short_list._replace(rounds_unscreened=0),
            cuts=None,
        )

    def restarted(self) -> "Position":
        """With longer steps, and with patience for a few more rounds that gain nothing."""
        region, _ = trust_region.step(self.region, trust_region.Restart())
        return replace(self, region=region, progress=self.progress.restarted())
