"""The network, as a fixed topology and arrays of values, independent of any file format.

JAX calls the arrays of such a structure its leaves, and so does this package.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError, nearest
from tdopf_jax._pytree import STATIC, Numbers, arrays_for, concrete, pytree, with_fields
from tdopf_jax._topology import Topology


def _by(axis: str, unit: str, default: float | bool | None = None) -> Any:
    """Declares a leaf with one value for each row of an `axis`, such as each bus.

    A leaf with a `default` may be left out, and then has that value in every row.
    """
    if default is None:
        return field(metadata={"axis": axis, "unit": unit})
    return field(default=None, metadata={"axis": axis, "unit": unit, "default": default})


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A network, in MW, MVAr, p.u. and degrees, with one entry for each row of its file.

    It is a pytree, so new values never recompile. The exceptions are the first `circuits` above 1
    or `trip_group` above 0, or the first load that varies with its voltage, which change the
    topology. A rating of 0 is no limit, as is an infinite bound. The arguments from `static_p` on
    may be left out.

    Args:
        topology: What is connected to what.
        load_p: By bus, the MW consumed at 1 p.u.
        load_q: By bus, the MVAr consumed at 1 p.u.
        shunt_g: By bus, the MW that its shunt consumes at 1 p.u.
        shunt_b: By bus, the MVAr that its shunt makes at 1 p.u.
        vm: By bus, the voltage in p.u. from which a solve starts by default.
        va: By bus, the starting angle in degrees. It also sets the reference angle.
        v_min: By bus, the lower voltage limit in p.u.
        v_max: By bus, the upper voltage limit in p.u.
        base_kv: By bus, the kV that make 1 p.u.
        gen_p: By generator, its output in MW.
        gen_q: By generator, its MVAr, which count only at a PQ bus.
        gen_v: By generator, its voltage set-point in p.u., for the bus that it regulates.
        p_min: By generator, its least MW.
        p_max: By generator, its most MW.
        q_min: By generator, its least MVAr.
        q_max: By generator, its most MVAr.
        r: By branch, the series resistance in p.u., at the thermal model's reference temperature.
        x: By branch, the series reactance in p.u.
        g: By branch, the total shunt conductance in p.u.
        b: By branch, the total charging susceptance in p.u.
        tap: By branch, the turns ratio at its from end.
        shift: By branch, the phase shift at its from end, in degrees.
        rating: By branch, its normal rating in MVA.
        rating_b: By branch, its short-term rating in MVA.
        rating_c: By branch, its emergency rating in MVA.
        angle_min: By branch, the least angle across it, in degrees.
        angle_max: By branch, the greatest angle across it, in degrees.
        in_service: By branch, whether it is closed.
        static_p: By bus, the MW injected by what is neither load nor a unit.
        static_q: The same in MVAr.
        gen_in_service: By generator, false to trip it. One that is offline in the file stays so.
        participation: By generator, its share of its island's imbalance. Where all are 0, the
            reference bus takes it.
        rating_share: By branch, the part of the conductor's thermal rating that `rating` allows.
        circuits: By branch, how many identical circuits it stands for. A thermal model describes
            them all together.
        circuits_out: By branch, how many more have tripped.
        trip_group: By branch. Rows with the same positive number trip together.
        dc_p: By DC line, the MW that it takes from its from bus.
        dc_loss_fixed: By DC line, the MW that it loses at any flow.
        dc_loss_share: By DC line, the share of `dc_p` that it loses too.
        dc_p_min: By DC line, the least `dc_p`.
        dc_p_max: By DC line, the greatest `dc_p`.
        dc_v_from: By DC line, the voltage in p.u. that its from terminal holds.
        dc_v_to: The same for its to terminal.
        dc_q_from: By DC line, the MVAr that its from terminal injects.
        dc_q_to: The same for its to terminal.
        dc_q_min_from: By DC line, the least MVAr of its from terminal.
        dc_q_max_from: By DC line, the most MVAr of its from terminal.
        dc_q_min_to: By DC line, the least MVAr of its to terminal.
        dc_q_max_to: By DC line, the most MVAr of its to terminal.
        dc_in_service: By DC line, false to trip it.
        v_min_outage: By bus, the lower voltage limit after an outage. Where it is 0, `v_min` holds.
        v_max_outage: The same for the upper one.
        curve_q_min: By generator, the MVAr at 0 MW of the lower line of its capability curve. The
            curve limits the unit as well as `q_min` and `q_max`.
        curve_q_max: The same for the upper line.
        curve_slope_min: By generator, the MVAr by which the lower line rises for each MW.
        curve_slope_max: The same for the upper line.
        g_from: By branch, a further shunt conductance in p.u., which is at its from bus, outside
            the turns ratio, and trips with it.
        b_from: The same for a susceptance, such as a line reactor's or a transformer core's.
        monitored: By branch, false if no rating limits it after an outage.
        limits_mva: By branch, true if its ratings limit MVA even where the others limit current.
        disturbed: By generator, whether an outage has touched its governors' area. `without` sets
            it, and then only such units share the imbalance.
        v_drop_max: By bus, the p.u. by which an outage may lower its voltage.
        v_rise_max: By bus, the p.u. by which an outage may raise it.
        interface_min: By interface, its least MW. `add_interface` makes an interface.
        interface_max: By interface, its most MW.
        interface_rating_b: By interface, the MW that it may carry either way after an outage, if
            rating B holds there. Where it is 0, the two limits above hold.
        interface_rating_c: The same for rating C.
        interface_monitored: By interface, false if it has no limits after an outage.
        load_p_current: By bus, the share of `load_p` that is in proportion to the voltage.
        load_q_current: The same for `load_q`.
        load_p_admittance: By bus, the share of `load_p` that is in proportion to its square.
        load_q_admittance: The same for `load_q`.
        load_p_fixed: By bus, the share of `load_p` that a scenario's scale or draw leaves alone.
        load_q_fixed: The same for `load_q`.
        regulator_on: By regulator, false to keep it from acting.
        regulator_low: By regulator, the lower end of its band. A plant holds `gen_v` instead.
        regulator_high: The same for the upper end.
        regulator_mvar: By regulator, a shunt's MVAr at 1 p.u., which are a part of `shunt_b`. For a
            plant, the MVAr from which its share counts.
        rated_v_from: By branch. Where ratings limit current, that at the from end is limited to the
            rating over this voltage in p.u. With 0, that end has no limit.
        rated_v_to: The same for the to end.
    """

    topology: Topology = field(metadata=STATIC)
    _: dataclasses.KW_ONLY

    load_p: Array = _by("bus", "MW")
    load_q: Array = _by("bus", "MVAr")
    shunt_g: Array = _by("bus", "MW")
    shunt_b: Array = _by("bus", "MVAr")
    vm: Array = _by("bus", "p.u.")
    va: Array = _by("bus", "degree")
    v_min: Array = _by("bus", "p.u.")
    v_max: Array = _by("bus", "p.u.")
    base_kv: Array = _by("bus", "kV")
    static_p: Array = _by("bus", "MW", 0.0)
    static_q: Array = _by("bus", "MVAr", 0.0)

    gen_p: Array = _by("gen", "MW")
    gen_q: Array = _by("gen", "MVAr")
    gen_v: Array = _by("gen", "p.u.")
    p_min: Array = _by("gen", "MW")
    p_max: Array = _by("gen", "MW")
    q_min: Array = _by("gen", "MVAr")
    q_max: Array = _by("gen", "MVAr")
    gen_in_service: Array = _by("gen", "1", True)
    participation: Array = _by("gen", "1", 0.0)

    r: Array = _by("branch", "p.u.")
    x: Array = _by("branch", "p.u.")
    g: Array = _by("branch", "p.u.")
    b: Array = _by("branch", "p.u.")
    tap: Array = _by("branch", "p.u.")
    shift: Array = _by("branch", "degree")
    rating: Array = _by("branch", "MVA")
    rating_b: Array = _by("branch", "MVA")
    rating_c: Array = _by("branch", "MVA")
    angle_min: Array = _by("branch", "degree")
    angle_max: Array = _by("branch", "degree")
    in_service: Array = _by("branch", "1")
    rating_share: Array = _by("branch", "1", 1.0)
    circuits: Array = _by("branch", "1", 1.0)
    circuits_out: Array = _by("branch", "1", 0.0)
    trip_group: Array = _by("branch", "1", 0.0)

    dc_p: Array = _by("dc_line", "MW", 0.0)
    dc_loss_fixed: Array = _by("dc_line", "MW", 0.0)
    dc_loss_share: Array = _by("dc_line", "1", 0.0)
    dc_p_min: Array = _by("dc_line", "MW", -np.inf)
    dc_p_max: Array = _by("dc_line", "MW", np.inf)
    dc_v_from: Array = _by("dc_line", "p.u.", 1.0)
    dc_v_to: Array = _by("dc_line", "p.u.", 1.0)
    dc_q_from: Array = _by("dc_line", "MVAr", 0.0)
    dc_q_to: Array = _by("dc_line", "MVAr", 0.0)
    dc_q_min_from: Array = _by("dc_line", "MVAr", -np.inf)
    dc_q_max_from: Array = _by("dc_line", "MVAr", np.inf)
    dc_q_min_to: Array = _by("dc_line", "MVAr", -np.inf)
    dc_q_max_to: Array = _by("dc_line", "MVAr", np.inf)
    dc_in_service: Array = _by("dc_line", "1", True)

    v_min_outage: Array = _by("bus", "p.u.", 0.0)
    v_max_outage: Array = _by("bus", "p.u.", 0.0)

    curve_q_min: Array = _by("gen", "MVAr", -np.inf)
    curve_q_max: Array = _by("gen", "MVAr", np.inf)
    curve_slope_min: Array = _by("gen", "MVAr/MW", 0.0)
    curve_slope_max: Array = _by("gen", "MVAr/MW", 0.0)

    g_from: Array = _by("branch", "p.u.", 0.0)
    b_from: Array = _by("branch", "p.u.", 0.0)
    monitored: Array = _by("branch", "1", True)
    limits_mva: Array = _by("branch", "1", False)
    disturbed: Array = _by("gen", "1", False)

    v_drop_max: Array = _by("bus", "p.u.", np.inf)
    v_rise_max: Array = _by("bus", "p.u.", np.inf)

    interface_min: Array = _by("interface", "MW", -np.inf)
    interface_max: Array = _by("interface", "MW", np.inf)
    interface_rating_b: Array = _by("interface", "MW", 0.0)
    interface_rating_c: Array = _by("interface", "MW", 0.0)
    interface_monitored: Array = _by("interface", "1", True)

    load_p_current: Array = _by("bus", "1", 0.0)
    load_q_current: Array = _by("bus", "1", 0.0)
    load_p_admittance: Array = _by("bus", "1", 0.0)
    load_q_admittance: Array = _by("bus", "1", 0.0)
    load_p_fixed: Array = _by("bus", "1", 0.0)
    load_q_fixed: Array = _by("bus", "1", 0.0)

    regulator_on: Array = _by("regulator", "1", True)
    regulator_low: Array = _by("regulator", "", -np.inf)
    regulator_high: Array = _by("regulator", "", np.inf)
    regulator_mvar: Array = _by("regulator", "MVAr", 0.0)

    rated_v_from: Array = _by("branch", "p.u.", 1.0)
    rated_v_to: Array = _by("branch", "p.u.", 1.0)

    def __post_init__(self) -> None:
        self.__dict__["topology"] = _with_flags(self.topology, vars(self), if_traced=False)
        for name in LEAVES:
            if "default" in LEAVES[name] and self._is_unset(name):
                self.__dict__[name] = self._default(name)

    def _is_unset(self, leaf: str) -> bool:
        """Whether the leaf should be filled with its default.

        That is so if it was left out. It is also so if it holds only the default and has the wrong
        length, as when `dataclasses.replace` has given the grid another topology.
        """
        value = getattr(self, leaf)
        if not np.ndim(value) or np.shape(value)[-1] == self._rows(leaf):
            return value is None
        known = concrete(value)
        return known is not None and bool(np.all(known == LEAVES[leaf]["default"]))

    def _default(self, leaf: str) -> Any:
        """The leaf's default in every row, with the same batch axes as the rest of the grid.

        A grid that holds placeholders, as one for `in_axes` does, gets the same placeholder.
        """
        if not np.ndim(self.base_kv):
            return self.base_kv
        value = LEAVES[leaf]["default"]
        dtype = jax.dtypes.canonicalize_dtype(type(value))
        shape = (*np.shape(self.base_kv)[:-1], self._rows(leaf))
        return jax.device_put(np.full(shape, value, dtype))

    def replace(self, **leaves: Numbers) -> Self:
        """A copy with new `leaves`, as in `grid.replace(load_p=loads)`.

        A scalar stands for every row.
        """
        for name, value in leaves.items():
            if name not in LEAVES:
                raise InputError(f"A Grid has no leaf {name!r}. {nearest(name, LEAVES)}")
            if not isinstance(value, jax.Array):
                value = jax.numpy.asarray(value)
            if value.ndim == 0:
                value = jax.numpy.broadcast_to(value, (self._rows(name),))
            leaves[name] = value
            if value.shape[-1] != self._rows(name):
                raise self._wrong_shape(name, value.shape)
        topology = _with_flags(self.topology, leaves, if_traced=True)
        return with_fields(self, topology=topology, **leaves)

    def __repr__(self) -> str:
        return repr(self.topology).replace("Topology", "Grid")

    def _rows(self, leaf: str) -> int:
        return getattr(self.topology, f"n_{LEAVES[leaf]['axis']}")

    def _wrong_shape(self, leaf: str, shape: tuple[int, ...]) -> InputError:
        return InputError(
            f"{leaf} needs one value for each {LEAVES[leaf]['axis']} row, shape "
            f"({self._rows(leaf)},), not {shape}. For a batch of scenarios use jax.vmap."
        )


LEAVES = {f.name: f.metadata for f in dataclasses.fields(Grid) if "axis" in f.metadata}
"""Each leaf's axis and unit, and its default if it has one."""

INJECTIONS = ("load_p", "load_q", "static_p", "static_q", "shunt_g", "shunt_b")
"""The leaves that say what power a bus takes or gives, apart from its generators."""

BRANCH_SHUNTS = ("g", "b", "g_from", "b_from")

LOAD_SHARES = ("load_p_current", "load_q_current", "load_p_admittance", "load_q_admittance")

_FLAGS = {
    **dict.fromkeys(("circuits", "circuits_out", "trip_group"), "compound_branches"),
    **dict.fromkeys(LOAD_SHARES, "voltage_dependent_loads"),
}
"""The leaves that a solve reads only if the topology has a flag, with that flag."""


def with_more_units(grid: Grid, topology: Topology, rows: dict[str, Any]) -> Grid:
    """The `grid` with the generators that a longer `topology` adds.

    `rows` has the new generators' values by leaf. A leaf that it lacks takes its default.
    """
    leaves = {}
    count = topology.n_gen - grid.topology.n_gen
    for name, about in LEAVES.items():
        if about["axis"] == "gen":
            old = getattr(grid, name)
            new = rows[name] if name in rows else np.full(count, about["default"])
            leaves[name] = arrays_for(old, new).concatenate([old, new])
    return with_fields(grid, topology=topology, **leaves)


def _with_flags(topology: Topology, leaves: dict[str, Any], if_traced: bool) -> Topology:
    """The topology, with the flag set of each of these leaves that differs from its default.

    A traced leaf has no values to look at, so `if_traced` says what to assume of it.
    """
    for name, flag in _FLAGS.items():
        if name not in leaves or getattr(topology, flag) or not np.ndim(leaves[name]):
            continue
        known = concrete(leaves[name])
        if if_traced if known is None else np.any(known != LEAVES[name]["default"]):
            changes: dict[str, Any] = {flag: True}
            topology = dataclasses.replace(topology, **changes)
    return topology
