"""A few of the nets that `benchmarks.random_nets` compares with pandapower."""

import pytest

from tdopf_jax._cases.pandapower import schema
from tests.cases import against_pandapower
from tests.cases.random_nets import random_net

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("seed", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_a_random_net_agrees_with_pandapower(seed):
    net = random_net(seed)
    assert against_pandapower.power_flows(net) >= 10
    assert abs(against_pandapower.optimal_power_flow(net)) < 1e-4


ELSEWHERE = {
    *("tap_dependency_table", "step_dependency_table", "id_characteristic_table"),
    *("slack", "slack_weight", "leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"),
    *("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
"""With the lines' thermal data and `pwl_cost`, these have tests of their own against pandapower."""
ONLY_WHEN_LINKED = {"min_e_mwh", "max_e_mwh", "soc_percent"}
"""pandapower reads none of these, so the tests of a linked series cover them."""


@pytest.mark.slow
def test_the_nets_vary_every_column_that_is_used():
    nets = [random_net(seed) for seed in range(30)]
    thermal = schema.COLUMNS["line"].used.partition(" alpha ")[2].split()
    constant = [
        (table, name)
        for table, columns in schema.COLUMNS.items()
        for name in set(columns.used.split()) - {"alpha", *thermal, *ELSEWHERE, *ONLY_WHEN_LINKED}
        if table != "pwl_cost"
        and len({str(x) for net in nets for x in net[table].get(name, ())}) < 2
    ]
    assert constant == []
