"""Random pandapower nets against `runpp`, `run_contingency` and `runopp`.

python -m benchmarks.random_nets [FIRST_SEED [COUNT]]
"""

import logging
import sys
import warnings

import jax
import numpy as np

from tests.cases import against_pandapower
from tests.cases.random_nets import random_net


def main(first=0, count=200):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # each net is compiled anew
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    outages, gaps, differing = 0, [], 0
    for seed in range(first, first + count):
        net = random_net(seed)
        try:
            outages += against_pandapower.power_flows(net)
            gaps.append(against_pandapower.optimal_power_flow(net))
        except (AssertionError, ValueError) as error:
            differing += 1
            print(f"Seed {seed} differs: {error}", flush=True)
        jax.clear_caches()
    gap = np.nanmax(np.abs([0, *gaps]))
    print(
        f"{count - differing} of {count} nets agree, with {outages} outages. runopp solves "
        f"{np.isfinite(gaps).sum()}, whose costs differ by at most {gap:.1e}."
    )
    return differing


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
