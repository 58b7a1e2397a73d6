"""A small PSS/E case of our own, written in any revision, and its equations in PSS/E's own form."""

import warnings

import numpy as np

import tdopf_jax as td

KV = {1: 230.0, 2: 230.0, 3: 230.0, 4: 230.0, 5: 115.0, 6: 13.8, 7: 115.0}
KIND = {1: 3, 2: 2, 6: 2}
AREA = {5: 2, 6: 2, 7: 2}
NAMES = dict(zip(KV, ("ALDER", "BIRCH, N/E", "CEDAR", "O'DELL", "ELM", "FIR", "GÄLD"), strict=True))
# Bus, id, status, and then P and Q at constant power and at constant admittance.
LOADS = [
    (3, "1", 1, 90, 30, 0, 0),
    (3, "2", 0, 50, 9, 0, 0),
    (4, "1", 1, 40, 10, 12, -5),
    (7, "1", 1, 60, 15, 0, 0),
]
# Bus, id, MW, voltage, status.
UNITS = [
    (1, "1", 60, 1.03, 1),
    (2, "G1", 50, 1.02, 1),
    (2, "G2", 30, 1.02, 1),
    (2, "G3", 9, 1.02, 0),
    (6, "1", 40, 1.01, 1),
]
# Ends, circuit, impedance, charging, the shunts at its ends, status.
LINES = [
    (1, 2, "1", 0.01 + 0.06j, 0.04, 0, 0, 1),
    (1, 3, "A", 0.02 + 0.10j, 0.06, 0.002 - 0.08j, -0.03j, 1),
    (3, 1, "B", 0.02 + 0.11j, 0.06, 0, 0, 1),
    (2, 4, "1", 0.01 + 0.08j, 0.05, 0, 0.001 + 0.02j, 1),
    (3, 4, "1", 0.02 + 0.09j, 0.03, 0, 0, 1),
    (2, 3, "1", 0.02 + 0.09j, 0.03, 0.1j, 0, 0),
    (5, 7, "1", 0.03 + 0.12j, 0.01, 0, 0, 1),
]
CORE = 0.001 - 0.01j
# Buses, circuit, the pairs' impedances, each winding's ratio and angle.
TRANSFORMERS = [
    ((3, 7), "T1", [0.004 + 0.12j], [1.025, 0.98], [2.0, 0.0]),
    (
        (4, 5, 6),
        "1",
        [0.003 + 0.10j, 0.004 + 0.15j, 0.005 + 0.20j],
        [1.01, 1.0, 0.99],
        [0.0, -1.0, 3.0],
    ),
]
FIXED_SHUNT, SWITCHED_SHUNT = (3, 1.0, 8.0), (3, 10.0)
RATED, OWN_MVA = 1.05, 250.0
"""The windings' voltage over their buses', and the transformers' own base."""

ORDER = {
    30: "bus load gen line xf area dc vsc switched table mtdc sections zone transfer owner facts",
    31: "bus load fixed gen line xf area dc vsc table mtdc sections zone transfer "
    "owner facts switched",
}
ORDER[32] = ORDER[31] + " gne"
ORDER[33] = ORDER[32] + " motor"
ORDER[34] = ORDER[35] = "system " + ORDER[33].replace("line", "line breaker") + " station"


def record(*fields):
    return ",".join(f"'{each}'" if isinstance(each, str) else repr(each) for each in fields)


def _transformer(revision, ends, circuit, pairs, ratios, angles, codes, status=1, table=0):
    cw, cz, cm = codes
    own, core = OWN_MVA / 100, CORE * RATED**2
    core = (CORE.real, CORE.imag) if cm == 1 else (core.real * 100e6, abs(core) / own)
    yield record(*(*ends, 0)[:3], circuit, cw, cz, cm, *core, 2, "", status, 1, 1.0)
    given = {
        1: lambda z: (z.real, z.imag),
        2: lambda z: (z.real * own, z.imag * own),
        3: lambda z: (z.real * own * OWN_MVA * 1e6, abs(z) * own),
    }
    yield record(*(value for z in pairs for value in (*given[cz](z), OWN_MVA)))
    for winding, (bus, ratio, angle) in enumerate(zip(ends, ratios, angles, strict=True)):
        unit = {1: 1.0, 2: KV[bus], 3: 1 / RATED}[cw]
        ratings = (120.0, 130.0, 140.0, *[0.0] * 9 * (revision >= 34))
        control = (
            int(len(ends) == 2),
            7,
            *[0] * (revision == 35),
            1.1 * unit,
            0.9 * unit,
            1.1,
            0.9,
            17,
        )
        rest = (angle, *ratings, *control, table * (winding == 0))
        yield record(
            ratio * unit, RATED * KV[bus], *(() if (winding, len(ends)) == (1, 2) else rest)
        )


def sections(revision=33, codes=(1, 1, 1), status=1, table=0, voltages=None):
    """Each section's lines, by name."""
    v30, v34, v35 = revision == 30, revision >= 34, revision == 35
    found = {"system": ["GENERAL, THRSHZ=0.0001, PQBRAK=0.7", 'RATING, 1, "RATE1", "SET 1"']}
    found["bus"] = []
    for bus, kv in KV.items():
        saved = (voltages or {}).get(bus, (1.0, 0.0))
        head, place = (bus, NAMES[bus], kv, KIND.get(bus, 1)), (AREA.get(bus, 1), bus % 2 + 1)
        shunt = FIXED_SHUNT[1:] if bus == FIXED_SHUNT[0] else (0.0, 0.0)
        band = (1.06, 0.94, 1.12, 0.88) * (revision >= 33)
        found["bus"].append(
            record(*head, *((*shunt, *place, *saved, 1) if v30 else (*place, 1, *saved, *band)))
        )
    found["load"] = [
        record(bus, own, on, 1, 1, p, q, 0, 0, g, b, 1) for bus, own, on, p, q, g, b in LOADS
    ]
    found["fixed"] = [record(FIXED_SHUNT[0], "1", 1, *FIXED_SHUNT[1:])]
    found["gen"] = [
        record(bus, own, p, 0, 90, -60, v, 0, *[0] * v35, 150, 0, 1, 0, 0, 1, on, 100, 160, 5)
        for bus, own, p, v, on in UNITS
    ]
    found["line"] = [
        record(
            *(i, j, circuit, z.real, z.imag, b, *["a line"] * v34, 150, 160, 170, *[0] * 9 * v34),
            *(near.real, near.imag, far.real, far.imag, on),
        )
        for i, j, circuit, z, b, near, far, on in LINES
    ]
    found["xf"] = [
        *_transformer(revision, *TRANSFORMERS[0], codes, table=table),
        *_transformer(revision, *TRANSFORMERS[1], codes, status=status),
    ]
    found["area"], found["zone"] = [record(1, 0, 0, 10, "EAST")], [record(1, "ONE")]
    bus, saved = SWITCHED_SHUNT
    head = (
        bus,
        *["1"] * v35,
        1,
        *(0, 1) * (revision >= 32),
        1.05,
        0.95,
        0,
        *[0] * v35,
        100,
        "",
        saved,
    )
    found["switched"] = [record(*head, *[1] * v35, 2, -5.0, *[1] * v35, 4, 5.0)]
    return found


def raw_text(revision=33, more=None, **options):
    """`more` has further lines, by section."""
    found, lines = (
        sections(revision, **options),
        [f"0, 100.0, {revision}, 0, 0, 60 / ours", "Title", ""],
    )
    for name in ORDER[revision].split():
        lines += [*found.get(name, []), *(more or {}).get(name, []), f"0 / END OF {name.upper()}"]
    return "\n".join([*lines, "Q", ""])


def saved(folder, text=None, **beside):
    path = folder / "case.raw"
    path.write_text(raw_text() if text is None else text, encoding="utf-8")
    for kind, own in beside.items():
        path.with_suffix(f".{kind}").write_text(own, encoding="utf-8")
    return path


def loaded(folder, text=None, ignore_unmodelled=False, **beside):
    """The study, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", td.ModelWarning)
        study = td.load_study(saved(folder, text, **beside), ignore_unmodelled=ignore_unmodelled)
    return study, "\n".join(str(each.message) for each in said)


def phasors(grid, flow):
    values = np.asarray(flow.vm) * np.exp(1j * np.deg2rad(np.asarray(flow.va)))
    return dict(zip(grid.topology.bus_number.tolist(), values, strict=True))


def spare_power(grid, flow, out=(), open_winding=None, factor=1.0):
    """By bus number, the MVA that the flow leaves over. `out` has places in `LINES`."""
    v = phasors(grid, flow)
    spare = dict.fromkeys(KV, 0j)
    for (bus, *_), p, q in zip(UNITS, flow.gen_p, flow.gen_q, strict=False):
        spare[bus] += complex(p, q)
    for bus, _, on, p, q, g, b in LOADS:
        spare[bus] -= on * (complex(p, q) + complex(g, -b) * abs(v[bus]) ** 2)
    switched = flow.settings[grid.topology.regulator_names.index("shunt:3")]
    spare[3] -= complex(FIXED_SHUNT[1], -FIXED_SHUNT[2] - switched) * abs(v[3]) ** 2
    for place, (i, j, _, z, b, near, far, on) in enumerate(LINES):
        for here, there, shunt in ((i, j, near), (j, i, far)) * (on and place not in out):
            current = (v[here] - v[there]) / z + v[here] * (0.5j * b + shunt)
            spare[here] -= 100 * v[here] * current.conjugate()
    for ends, _, pairs, ratios, angles in TRANSFORMERS:
        inner = np.array([v[bus] for bus in ends]) / ratios / np.exp(1j * np.deg2rad(angles))
        if len(ends) == 2:
            legs = np.full(2, 2 / (pairs[0] * factor))
        else:
            legs = 1 / (sum(pairs) / 2 - np.roll(pairs, -1)) * (np.arange(3) != open_winding)
        currents = (inner - legs @ inner / legs.sum()) * legs
        for bus, power in zip(ends, inner * currents.conj(), strict=True):
            spare[bus] -= 100 * power
        spare[ends[0]] -= 100 * CORE.conjugate() * abs(v[ends[0]]) ** 2 * (legs[0] != 0)
    return spare


def worst_mismatch(grid, flow, **state):
    assert flow.converged
    return max(map(abs, spare_power(grid, flow, **state).values()))


ROP = """0 / modification code
0
0
0
0
1,'1',1,1
2,'G1',1,2
2,G2,1,3
6,1,1,4
0 / END OF GENERATOR DISPATCH
1,160,5,1.0,2,1,1
2,160,5,2.0,2,1,1
3,160,5,1.0,1,1,7
4,160,5,1.0,2,1,2
0
0
0
0
1,'Cheap',3
0,100
80,900
160,2100
2,'Dear',2
0,0
160,4800
0 / END OF PIECEWISE LINEAR
0
7,'Smooth',50,15,0.02
0
0
0
0
0
Q
"""
