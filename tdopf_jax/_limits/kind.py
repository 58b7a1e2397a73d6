"""What a kind of limit must provide, so that every command checks it and a dispatch keeps it.

A kind has four parts:

- Its excess: `measure` reads it from a power flow.
- Its rows: `add_rows` puts it into the optimiser's programme, for the states held there in full.
- Its slopes: `slopes` gives the linear model by which all other outages are held.
- Its margins: `near_margin` and `quick_step_margin` say how near its bound it needs a closer look.

A limit on a weighted sum of a power flow's values can derive from `LinearKind`, which makes the
first three from one description.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tdopf_jax._flow import Flow
from tdopf_jax._grid import Grid
from tdopf_jax._limits.limit import LOWER, Limit, Scope
from tdopf_jax._topology import Topology

if TYPE_CHECKING:
    from tdopf_jax._opf.nlp.model import Rows
    from tdopf_jax._opf.nlp.network import Network
    from tdopf_jax._opf.roles import Roles


class Stage(Enum):
    """The moment at which a state is taken."""

    INTACT = auto()
    STEADY = auto()
    """After an outage and any action, once the temperatures have settled."""
    AT_DURATION = auto()
    """A given time after an outage that no action follows."""
    UNTIL_ACTION = auto()
    """After an outage, just before the operator acts."""


AFTER_OUTAGE = frozenset({Stage.STEADY, Stage.AT_DURATION})


class Terms(NamedTuple):
    """The terms of some limits' excesses. Each is a weight times one value of a power flow."""

    limit: np.ndarray = np.zeros(0, int)
    """Which of the limits that were asked about it belongs to."""
    place: np.ndarray = np.zeros(0, int)
    """The value's place, as in `Places`."""
    weight: np.ndarray = np.zeros(0)


class Asked(NamedTuple):
    """Some limits of one kind, whose slopes are wanted. Nothing here is traced."""

    grid: Grid
    row: np.ndarray
    side: np.ndarray
    outage_buses: Callable[[int], np.ndarray]
    """For the limit at some place, the buses at which its outage takes something out."""
    stopped_gens: Callable[[int], tuple[int, ...]]
    """For the limit at some place, the generators that its outage stops."""

    @property
    def sign(self) -> np.ndarray:
        """The slope of each excess in the quantity that it limits."""
        return np.where(self.side == LOWER, -1.0, 1.0)

    def terms(self, place: np.ndarray, weight: np.ndarray | float = 1.0) -> Terms:
        """From each limited quantity's places and weights, as (limit,) or (limit, term)."""
        place = place.reshape(len(self.row), -1)
        limit = np.broadcast_to(np.arange(len(place))[:, None], place.shape)
        weight = self.sign[:, None] * np.broadcast_to(weight, place.shape)
        return Terms(limit=limit.ravel(), place=place.ravel(), weight=weight.ravel())


class Quantity:
    """Something that results report by element."""

    label: str
    axis: str
    """The kind of element: a `Topology` has `n_<axis>` of them."""
    unit: str
    scale: float | None = None
    """How many of the unit make 1 p.u. None stands for the case's base MVA."""

    def element_name(self, topology: Topology, row: int) -> str:
        match self.axis:
            case "bus":
                return f"bus {topology.bus_number[row]}"
            case "branch":
                return f"branch {topology.branch_names[row]}"
            case "gen":
                place = f"bus {topology.bus_number[topology.gen_bus[row]]}"
                if unit_id := topology._unit_ids[row]:
                    place += f", unit {unit_id}"
                return f"generator {row + 1} ({place})"
        raise NotImplementedError(f"A kind on the axis {self.axis} must name its own elements.")


class Kind(Quantity, ABC):
    name: str
    """Its key in results."""
    word: str
    """What `outage_limits` and `violation_price` call it. Kinds may share a word."""
    stages: frozenset[Stage] = AFTER_OUTAGE | {Stage.INTACT}
    """When it must hold."""
    needs_intact_flow = False
    """Whether `measure` reads the power flow before the outage."""
    makes_insecure = False
    """Whether a sweep's chance of being insecure counts it. The others are given beside that."""

    quick_step_margin = 3e-4
    """A screen takes few steps in time. This is twice the p.u. by which that can misjudge the
    limit, so an outage that ends nearer to the bound is solved again with more steps."""
    always_tracked = False
    """Whether one step of the optimiser can cross the whole range, so that the limit needs a cut
    even while it is far from its bound."""
    exists_when_intact = True
    """Whether the intact network has the same limit, whose slopes can stand for an outage's."""
    may_share_cut = True
    """Whether one cut may stand for the limit in several outages."""
    follows_outputs = False
    """Whether it is met mainly by moving the units' MW, and not by moving voltages."""

    def applies(self, scope: Scope) -> bool:
        """Whether a study has any such limit. One that has none pays nothing for the kind."""
        return True

    @abstractmethod
    def measure(self, scope: Scope, flow: Flow) -> Limit:
        """The limit in one state. It may be traced, batched and differentiated."""

    def add_rows(self, net: "Network") -> "Rows | None":
        """Adds the limit to a programme, and returns its rows by state and element.

        A kind that returns None is held by cuts alone.
        """
        return None

    def slopes(self, asked: Asked) -> Terms:
        """The slopes of some excesses in the values of their own states' power flows."""
        return Terms()

    def intact_slopes(self, asked: Asked) -> Terms:
        """Any further slopes, in the values of the power flow before the outage."""
        return Terms()

    def near_margin(self, usual: float, bound: np.ndarray) -> np.ndarray | float:
        """The p.u. that a limit with this bound may have to spare, and still get a cut."""
        return usual

    def is_set_point(self, roles: "Roles") -> np.ndarray | bool:
        """By state and row, whether the limited quantity is a control, which no outage changes."""
        return False

    def may_leave_set_point(self, voltages_move: bool) -> bool:
        """Whether an outage can move it even so, given whether it can move a held voltage."""
        return False
