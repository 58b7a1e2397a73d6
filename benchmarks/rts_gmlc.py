"""A year of RTS-GMLC with its own load, wind, sun and water, and a sample of it against IPOPT.

    python -m benchmarks.rts_gmlc FOLDER --out DIR

FOLDER has RTS_GMLC.m, bus.csv and the DAY_AHEAD tables of GridMod/RTS-GMLC. DIR gets
the case, the scenario file and the result. With --linked, the year has its ramps and a battery.
"""

import argparse
import resource
from collections import Counter
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import tdopf_jax as td
from tests import ipopt

RISE = 30.0
CURTAILABLE, MUST_RUN = ("wind", "pv"), ("rtpv", "hydro")


def write_inputs(folder, out, keep_minimums):
    study, buses = td.load_study(folder / "RTS_GMLC.m"), pd.read_csv(folder / "bus.csv")
    grid, names = study.grid, [row[0] for row in study.tables.others["gen_name"]]
    load = pd.read_csv(folder / "DAY_AHEAD_regional_Load.csv")
    time = pd.to_datetime(load[["Year", "Month", "Day"]]) + pd.to_timedelta(load.Period - 1, "h")
    columns = {"time": time.dt.strftime("%Y-%m-%dT%H:%M")}
    for _, bus in buses[buses["MW Load"] > 0].iterrows():
        scale = load[str(bus.Area)] / buses["MW Load"][buses.Area == bus.Area].sum()
        columns[f"load_p:{bus['Bus ID']}"] = scale * bus["MW Load"]
        columns[f"load_q:{bus['Bus ID']}"] = scale * bus["MVAR Load"]
    online = grid.topology.gen_online.copy()
    for kind in CURTAILABLE + MUST_RUN:
        for name, available in pd.read_csv(folder / f"DAY_AHEAD_{kind}.csv").iloc[:, 4:].items():
            online[row := names.index(name)] = True
            columns[f"p_max:{row + 1}"] = available
            columns[f"p_min:{row + 1}"] = available * (kind in MUST_RUN)
    pd.DataFrame(columns).to_csv(out / "year.csv", index=False)

    grid = replace(grid, topology=replace(grid.topology, gen_online=online))
    if not keep_minimums:  # there is no unit commitment, so a thermal unit may run down to nothing
        grid = grid.replace(p_min=np.minimum(grid.p_min, 0.0))
    td.write_case(out / "rts.m", replace(study, grid=grid), overwrite=True)
    return pd.DataFrame(columns)


def by_ipopt(study, problem, hour):
    grid = problem.grid
    leaves = {
        name: np.array(getattr(grid, name)) for name in ("load_p", "load_q", "p_min", "p_max")
    }
    for column, value in hour.iloc[1:].items():
        name, number = column.split(":")
        at_bus = grid.topology.bus_number == int(number)
        leaves[name][at_bus if name.startswith("load") else int(number) - 1] = value
    online, costs = grid.topology.gen_online, jax.device_get(problem.costs)
    segments = np.stack([costs.intercepts, costs.slopes], axis=-1)[online]
    line = td.Coupling(len(online) - 1, len(online) - 2, -1.0)
    peer = replace(study, grid=grid.replace(**leaves), costs=costs, couplings=(line,))
    return ipopt.Model(peer, RISE, segments=segments).solve()


def linked(study, out):
    """The battery is at bus 313, where the case has its own store."""
    bus = study.grid.topology.bus_number.tolist().index(313)
    battery = td.Storage(bus, energy=600, power=150, efficiency=0.92, initial=300)
    problem = study.problem(rise=RISE).replace(storage=[battery])
    peaks = {}

    def note(done, count):
        peaks[done] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3

    windows = {"window": 72, "lookahead": 12}
    year = td.opf_series(
        problem, out / "year.csv", out=out / "linked.h5", overwrite=True, progress=note, **windows
    )
    summary = year.summary()
    print(year, f"in {year.seconds:.0f} s:", dict(Counter(summary["status"])))
    print(summary["totals"], summary["stores"])
    tenth = min(done for done in peaks if done >= len(year.cost) / 10)
    print(
        f"Peak memory: {peaks[tenth]:.0f} MB after a tenth, {max(peaks.values()):.0f} at the end."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--sample", type=int, default=24)
    parser.add_argument("--keep-minimums", action="store_true", help="No thermal unit may stop.")
    parser.add_argument("--linked", action="store_true")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    given.out.mkdir(parents=True, exist_ok=True)
    hours = write_inputs(given.folder, given.out, given.keep_minimums)

    study = td.load_study(given.out / "rts.m")
    if given.linked:
        linked(study, given.out)
        return
    problem = study.problem(rise=RISE)
    year = td.opf_series(problem, given.out / "year.csv", out=given.out / "year.h5", overwrite=True)
    summary = year.summary()
    print(year, f"in {year.seconds:.0f} s:", dict(Counter(summary["status"])))
    print("Largest faults:", dict(Counter(each["kind"] for each in summary["faults"])))
    unexplained = set(np.flatnonzero(~year.feasible)) - {f["scenario"] for f in summary["faults"]}
    print("Hours that are neither feasible nor explained:", len(unexplained))

    chosen = np.random.default_rng(0).choice(len(hours), given.sample, replace=False)
    theirs = np.array([by_ipopt(study, problem, hours.iloc[hour]) for hour in chosen])
    agree = np.isnan(theirs) == ~year.feasible[chosen]
    gap = np.nanmax(np.abs(year.cost[chosen] / theirs - 1))
    print(
        f"IPOPT has our verdict in {agree.sum()} of {len(agree)} hours; costs differ by {gap:.1e}."
    )


if __name__ == "__main__":
    main()
