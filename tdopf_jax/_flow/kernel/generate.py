"""Generates the CPU kernel's physics and constants: `python -m tdopf_jax._flow.kernel.generate`."""

from collections.abc import Iterable
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow import reactive_limits, stopping, system
from tdopf_jax._flow.result import Status
from tdopf_jax._physics import branch, elementary, linearised, settling, thermal
from tdopf_jax._physics.branch import BranchFlows, BranchState, Law
from tdopf_jax._topology import BusType
from tdopf_jax._translator.headers import constant_name, enumeration, header
from tdopf_jax._translator.scalars import translate

FOLDER = Path(__file__).parent / "generated"

_NUMBERS = {
    "undershoot": settling.UNDERSHOOT,
    "settled_heat": settling.SETTLED / branch.TEMPERATURE_BASE,
    **{name: value for name, value in vars(stopping).items() if name.isupper()},
    "q_margin": reactive_limits.Q_MARGIN,
    "voltage_margin": reactive_limits.VOLTAGE_MARGIN,
    "switching_patience": reactive_limits.PATIENCE,
    "most_releases": reactive_limits.MOST_RELEASES,
}

Scalars = list[Array]


def _axes(names: Iterable[str]) -> str:
    """The C++ list of what the rows of these inputs or outputs stand for."""
    return ", ".join(f"Axis::{constant_name(system.axis(name))}" for name in names)


def _names() -> list[str]:
    """The lines of names.h: the enumerations and the constants that C++ shares with Python."""
    input_axes = _axes(system.INPUTS)
    output_axes = _axes(system.OUTPUTS)
    counts = ", ".join(str(len(law.parameters)) for law in thermal.LAWS)
    return [
        "namespace tdopf {",
        "enum class Axis { kScalar, kBus, kGen, kBranch };",
        *enumeration("In", enumerate(system.INPUTS)),
        *enumeration("Out", enumerate(system.OUTPUTS)),
        *enumeration("Flows", enumerate(BranchFlows._fields)),
        *enumeration("Status", ((member, member.name) for member in Status)),
        *enumeration("BusType", ((member, member.name) for member in BusType)),
        f"constexpr Axis kInputAxis[] = {{{input_axes}}};",
        f"constexpr Axis kOutputAxis[] = {{{output_axes}}};",
        f"constexpr int kLawParameters[] = {{{counts}}};",
        f"constexpr int kMostParameters = {max(len(law.parameters) for law in thermal.LAWS)};",
        *(
            f"constexpr double {constant_name(name)} = {value!r};"
            for name, value in _NUMBERS.items()
        ),
        "}  // namespace tdopf",
    ]


def _law(law: Law) -> list[str]:
    """The lines of the C++ struct that holds one law's functions.

    Each function takes and returns flat lists, with the same names here as in C++:

    - `p` holds the parameters, and `k` the coefficients.
    - `x` is a `BranchState`. For `carry` it is the voltage drop and the temperature.
    - `y` holds the results, which are usually `BranchFlows`.
    - `dx`, `dp` and `dy` are tangents, and `cx`, `cp` and `cy` are cotangents. Those of the state
      have four entries: the angle, the two voltages and the temperature.
    """
    names = list(law.prepare(dict.fromkeys(law.parameters, jnp.ones(())), jnp.ones(())))

    def named(k: Scalars) -> dict[str, Array]:
        return dict(zip(names, k, strict=True))

    def prepare(p: Scalars, coupled: Scalars) -> tuple[Scalars]:
        parameters = dict(zip(law.parameters, p, strict=True))
        return (list(law.prepare(parameters, coupled[0]).values()),)

    def flows(x: Scalars, k: Scalars) -> tuple[Scalars]:
        return (list(branch.branch_flows(law, BranchState(*x), named(k))),)

    def carry(x: Scalars, k: Scalars) -> tuple[Scalars]:
        drop_re, drop_im, temperature = x
        return (list(settling.carry(law, drop_re, drop_im, temperature, named(k))),)

    def carry_unheated(x: Scalars, k: Scalars) -> tuple[Scalars]:
        drop_re, drop_im = x
        coefficients = named(k)
        g, b = branch.series_admittance(coefficients["ambient"], coefficients)
        return (list(branch.series_current(g, b, drop_re, drop_im)),)

    def settled(x: Scalars, k: Scalars) -> tuple[Scalars]:
        return ([settling.settled(law, BranchState(*x), named(k))],)

    def differentiate(x: Scalars, k: Scalars) -> tuple[Scalars]:
        return (
            linearised.slopes_as_list(linearised.differentiate(law, BranchState(*x), named(k))),
        )

    def eliminate(slopes: Scalars, held: Scalars) -> tuple[Scalars, Scalars]:
        found = linearised.eliminate_temperature(linearised.slopes_from_list(slopes), held[0] > 0)
        thermal = [*found.flow_per_heat, *found.temperature_slopes, found.temperature_per_heat]
        return [entry for row in found.jacobian for entry in row], thermal

    def from_parameters(x: Scalars, p: Scalars) -> tuple[Scalars]:
        (k,) = prepare(p, coupled=[jnp.ones(())])
        return flows(x, k)

    def state_tangent(x: Scalars, dx: Scalars) -> Scalars:
        """The tangent `dx`, with that of its angle turned into those of the cosine and the sine."""
        cos, sin, *_ = x
        angle, *others = dx
        return [-sin * angle, cos * angle, *others]

    def state_cotangent(x: Scalars, cx: Scalars) -> Scalars:
        """The cotangent `cx`, with those of the cosine and the sine turned into the angle's."""
        cos, sin, *_ = x
        of_cos, of_sin, *others = cx
        return [cos * of_sin - sin * of_cos, *others]

    def push_state(x: Scalars, k: Scalars, dx: Scalars) -> tuple[Scalars]:
        _, dy = jax.jvp(lambda x: flows(x, k), (x,), (state_tangent(x, dx),))
        return dy

    def push(x: Scalars, p: Scalars, dx: Scalars, dp: Scalars) -> tuple[Scalars]:
        _, dy = jax.jvp(from_parameters, (x, p), (state_tangent(x, dx), dp))
        return dy

    def pull_state(x: Scalars, k: Scalars, cy: Scalars) -> tuple[Scalars]:
        _, pull_back = jax.vjp(lambda x: flows(x, k), x)
        (cx,) = pull_back((cy,))
        return (state_cotangent(x, cx),)

    def pull(x: Scalars, p: Scalars, cy: Scalars) -> tuple[Scalars, Scalars]:
        _, pull_back = jax.vjp(from_parameters, x, p)
        cx, cp = pull_back((cy,))
        return state_cotangent(x, cx), cp

    # From here on, each letter is the length of its list.
    x = len(BranchState._fields)
    p = len(law.parameters)
    k = len(names)
    y = len(BranchFlows._fields)
    slopes = linearised.LISTED_SLOPES
    electrical = sum(1 << names.index(name) for name in branch.ELECTRICAL)
    body = [
        f"static constexpr int kParameters = {p}, kCoefficients = {k};",
        *(
            f"static constexpr int {constant_name(name)} = {names.index(name)};"
            for name in ("ambient", *branch.ELECTRICAL)
        ),
        f"static constexpr unsigned kElectrical = {electrical:#b};  // a bit by coefficient",
        f"static constexpr int kInService = {law.parameters.index('in_service')};",
        "",
        *translate("prepare", prepare, {"p": p, "coupled": 1}, ["k"]),
        *translate("flows", flows, {"x": x, "k": k}, ["y"]),
        *translate("carry", carry, {"x": 3, "k": k}, ["y"]),
        *translate("carry_unheated", carry_unheated, {"x": 2, "k": k}, ["y"]),
        *translate("settled", settled, {"x": x, "k": k}, ["temperature"]),
        *translate("differentiate", differentiate, {"x": x, "k": k}, ["slopes"]),
        *translate("eliminate", eliminate, {"slopes": slopes, "held": 1}, ["jacobian", "thermal"]),
        *translate("push_state", push_state, {"x": x, "k": k, "dx": 4}, ["dy"]),
        *translate("push", push, {"x": x, "p": p, "dx": 4, "dp": p}, ["dy"]),
        *translate("pull_state", pull_state, {"x": x, "k": k, "cy": y}, ["cx"]),
        *translate("pull", pull, {"x": x, "p": p, "cy": y}, ["cx", "cp"]),
    ]
    return [f"struct {law.name} {{", *(f"  {line}".rstrip() for line in body), "};", ""]


def _physics() -> list[str]:
    """The lines of physics.h: the functions that all laws share, and then each law's own."""
    return [
        f"// Derivatives by JAX {jax.__version__.rpartition('.')[0]}.",
        "namespace {",
        *translate("phasor", lambda x: (list(elementary.phasor(*x)),), {"x": 1}, ["cos_sin"]),
        *translate("wrap", lambda x: ([elementary.wrap(*x)],), {"x": 1}, ["wrapped"]),
        *translate("angle_of", lambda x: ([elementary.angle_of(*x)],), {"x": 2}, ["angle"]),
        *translate("heat_left", lambda x: ([settling.heat_left(*x)],), {"x": 1}, ["left"]),
        *(line for law in thermal.LAWS for line in _law(law)),
        "template <class...>",
        "struct Laws {};",
        f"using EveryLaw = Laws<{', '.join(law.name for law in thermal.LAWS)}>;",
        "}  // namespace",
    ]


def headers() -> dict[Path, str]:
    """The text of each generated header, by its path."""
    return {FOLDER / "names.h": header(_names()), FOLDER / "physics.h": header(_physics())}


if __name__ == "__main__":
    for path, text in headers().items():
        path.write_text(text)
