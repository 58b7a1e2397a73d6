"""Two-terminal and VSC DC lines, as the powers that their set-points give at the saved voltages."""

from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.psse.buses import Buses
from tdopf_jax._cases.psse.machines import reactive_share
from tdopf_jax._cases.psse.raw_file import RawFile
from tdopf_jax._cases.psse.records import Records

_BY_POWER = 1
"""The MDC of a two-terminal line whose SETVL is in MW. With 2, it is in amperes."""
_HOLDS_DC_VOLTAGE = 1
"""The TYPE of a VSC converter that holds the DC voltage."""
_HOLDS_POWER = 2
"""The TYPE of one that holds its MW."""
_HOLDS_AC_VOLTAGE = 1
"""The MODE of one that holds its AC voltage, and not a power factor."""
_BRIDGE = 3 * np.sqrt(2) / np.pi
"""The DC voltage of an ideal six-pulse bridge, for each volt between its phases."""
_CLEARLY_BELOW = 0.99
"""A rectifier that cannot give this share of the inverter's voltage has lost the current."""
_PASSES = 50
"""The fixed-point iterations for a line's current. The smaller its losses, the fewer it needs."""


class DcLines(NamedTuple):
    """The DC lines' data. The first four are by DC line, and the rest (line, end)."""

    name: np.ndarray
    line: np.ndarray
    """The line of the file that the record begins on."""
    online: np.ndarray
    leaves_order: np.ndarray
    """Whether its voltage is so low that PSS/E would change its control, and carry less."""
    bus: np.ndarray
    p: np.ndarray
    """The MW that each terminal injects into its bus."""
    q: np.ndarray
    """The MVAr that it injects."""
    q_min: np.ndarray
    q_max: np.ndarray
    holds_voltage: np.ndarray
    scheduled: np.ndarray
    regulated: np.ndarray
    """The number of the bus whose voltage it holds, or 0 for its own."""
    share: np.ndarray


class _Ends:
    """A line's two converter records, read as (line, end)."""

    def __init__(self, raw: RawFile, kind: str) -> None:
        self.records = [raw[kind, end] for end in range(2)]

    def numbers(self, name: str, default: float | None = 0.0) -> np.ndarray:
        return np.column_stack([each.numbers(name, default) for each in self.records])

    def buses(self, buses: Buses, letter: str, names: list[str]) -> np.ndarray:
        rows = [buses.joined(letter, names, buses.named(each, "I")) for each in self.records]
        return np.column_stack(rows)


def _require_solved(heads: Records, online: np.ndarray, solved: np.ndarray) -> None:
    """Refuse a DC line that is in service and whose steady state was not found."""
    names = heads.texts("NAME")
    heads.refuse(
        online & ~solved,
        lambda row: f"DC line {names[row]!r} has no steady state at its set-points",
    )


def _two_terminal(raw: RawFile, buses: Buses) -> DcLines:
    """The line-commutated DC lines, in kV, kA and ohms. The first end is the rectifier."""
    heads = raw["two-terminal DC"]
    ends = _Ends(raw, "two-terminal converter")
    bus = ends.buses(buses, "D", heads.ids("NAME"))
    mode = heads.codes("MDC", range(3), 0)
    online = (mode != 0) & buses.live[bus].all(axis=1)
    order = heads.numbers("SETVL", None)
    resistance = heads.numbers("RDC", None)
    scheduled = heads.numbers("VSCHD", None)
    compounding = heads.numbers("RCOMP")
    bridges = ends.numbers("NB", None)
    reactance = ends.numbers("XC", None)
    valve_side = buses["VM"][bus] * ends.numbers("EBAS", None) * ends.numbers("TR", 1.0)
    valve_side /= ends.numbers("TAP", 1.0)
    no_load_kv = bridges * _BRIDGE * valve_side
    copper_ohms = 2 * bridges * ends.numbers("RC") * np.array([1, -1])
    drop_ohms = 3 / np.pi * bridges * reactance + copper_ohms
    least_angle, most_angle = np.deg2rad(
        np.sort([ends.numbers("ANMN"), ends.numbers("ANMX", 90.0)], axis=0)
    )

    current = np.abs(order) / np.where(mode == _BY_POWER, scheduled, 1e3)
    for _ in range(_PASSES):
        # A converter at its least angle can give no more voltage, and the whole line follows it.
        highest = no_load_kv * np.cos(least_angle) - drop_ohms * current[:, None]
        inverter = np.minimum(highest[:, 1], highest[:, 0] - resistance * current)
        inverter = np.minimum(inverter, scheduled - compounding * current)
        voltage = np.column_stack([inverter + resistance * current, inverter])
        # A positive SETVL is the rectifier's power, and a negative one the inverter's.
        metered = np.where(order > 0, voltage[:, 0], inverter)
        before = current
        current = np.where(mode == _BY_POWER, np.abs(order) / metered, current)
    _require_solved(heads, online, (inverter > 0) & np.isclose(current, before, rtol=1e-6))

    amps = current[:, None]
    # The firing or extinction angle, and that angle plus the overlap of commutation.
    cos_angle = (voltage + drop_ohms * amps) / no_load_kv
    angle = np.arccos(cos_angle.clip(-1, 1)).clip(least_angle, most_angle)
    cos_overlap_end = np.cos(angle) - np.sqrt(2) * amps * reactance / valve_side
    overlap_end = np.arccos(cos_overlap_end.clip(-1, 1))
    # This is Q over P. With no overlap it would be 0 over 0, and the angle's tangent is used.
    with_overlap = 2 * (overlap_end - angle) + np.sin(2 * angle) - np.sin(2 * overlap_end)
    with_overlap /= np.cos(2 * angle) - np.cos(2 * overlap_end)
    power = (voltage + copper_ohms * amps) * amps
    q = -power * np.where(overlap_end - angle > 1e-6, with_overlap, np.tan(angle))
    p = np.where(online[:, None], power * np.array([-1, 1]), 0.0)
    q = np.where(online[:, None], q, 0.0)
    _require_solved(heads, online, np.isfinite(p + q).all(axis=1))
    never = np.zeros(bus.shape, bool)
    switches_mode = (mode == _BY_POWER) & (inverter < heads.numbers("VCMOD"))
    by_inverter = np.minimum(highest[:, 1], scheduled - compounding * current)
    gives_margin = (inverter < _CLEARLY_BELOW * by_inverter) & (heads.numbers("DELTI") > 0)
    return DcLines(
        name=np.array(heads.ids("NAME"), object),
        line=np.array(heads.lines, int),
        online=online,
        leaves_order=online & (switches_mode | gives_margin),
        bus=bus,
        p=p,
        q=q,
        q_min=q,
        q_max=q,
        holds_voltage=never,
        scheduled=buses["VM"][bus],
        regulated=np.zeros(bus.shape, int),
        share=np.zeros(bus.shape),
    )


def _voltage_source(raw: RawFile, buses: Buses) -> DcLines:
    """The VSC DC lines. One converter of each holds the DC voltage, and the other its power."""
    heads = raw["VSC DC"]
    ends = _Ends(raw, "VSC converter")
    bus = ends.buses(buses, "V", heads.ids("NAME"))
    kind = ends.numbers("TYPE", None)
    online = (heads.wholes("MDC", 1) != 0) & (kind != 0).all(axis=1) & buses.live[bus].all(axis=1)
    heads.refuse(
        online & (np.sort(kind) != [_HOLDS_DC_VOLTAGE, _HOLDS_POWER]).any(axis=1),
        lambda _: "one converter must be of TYPE 1, and the other of TYPE 2",
    )
    sets_power = kind == _HOLDS_POWER
    given = ends.numbers("DCSET", None)
    order = (given * sets_power).sum(axis=1)
    dc_kv = (given * ~sets_power).sum(axis=1)
    fixed_loss = ends.numbers("ALOSS") / 1e3
    loss_per_ampere = ends.numbers("BLOSS") / 1e3
    least_loss = ends.numbers("MINLOSS") / 1e3
    resistance = heads.numbers("RDC", None)
    current = order / dc_kv
    for _ in range(_PASSES):
        # The current, in kA, is toward the end whose power is set.
        loss = np.maximum(fixed_loss + loss_per_ampere * 1e3 * np.abs(current)[:, None], least_loss)
        needed = order + (loss * sets_power).sum(axis=1)
        before = current
        current = needed / (dc_kv - resistance * current)
    _require_solved(heads, online, (dc_kv > 0) & np.isclose(current, before, rtol=1e-6))
    p = np.where(sets_power, order[:, None], -(dc_kv * current)[:, None] - loss)
    p = np.where(online[:, None], p, 0.0)

    holds = ends.numbers("MODE", 1.0) == _HOLDS_AC_VOLTAGE
    setting = ends.numbers("ACSET", 1.0)
    room = _reactive_room(heads, ends, online, p, buses["BASKV"][bus] * buses["VM"][bus])
    low = np.maximum(ends.numbers("MINQ", -9999.0), -room)
    high = np.minimum(ends.numbers("MAXQ", 9999.0), room)
    q = np.where(holds, 0.0, np.clip(p * reactive_share(setting), low, high))
    return DcLines(
        name=np.array(heads.ids("NAME"), object),
        line=np.array(heads.lines, int),
        online=online,
        leaves_order=np.zeros(len(online), bool),
        bus=bus,
        p=p,
        q=q,
        q_min=np.where(holds, low, q),
        q_max=np.where(holds, high, q),
        holds_voltage=holds,
        scheduled=np.where(holds, setting, buses["VM"][bus]),
        regulated=ends.numbers("REMOT").astype(int),
        share=ends.numbers("RMPCT", 100.0),
    )


def _reactive_room(
    heads: Records, ends: _Ends, online: np.ndarray, p: np.ndarray, kv: np.ndarray
) -> np.ndarray:
    """The MVAr that each converter's ratings leave beside its MW. A rating of 0 is none."""
    ratings = np.array([ends.numbers("SMAX"), np.sqrt(3) * kv * ends.numbers("IMAX") / 1e3])
    most = np.min(np.where(ratings > 0, ratings, np.inf), axis=0)
    heads.refuse(
        online & (np.abs(p) > most).any(axis=1),
        lambda _: "its MW are more than a converter's SMAX or IMAX allows",
    )
    return np.sqrt(np.maximum(most**2 - p**2, 0.0))


def read_converters(raw: RawFile, buses: Buses) -> DcLines:
    """All the DC lines: the two-terminal ones, and then the VSC ones."""
    with np.errstate(all="ignore"):
        both = _two_terminal(raw, buses), _voltage_source(raw, buses)
    return DcLines._make(map(np.concatenate, zip(*both, strict=True)))
