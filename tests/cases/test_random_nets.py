"""A few of the nets that `benchmarks.random_nets` compares with pandapower."""

import pytest

from tests.cases import against_pandapower
from tests.cases.random_nets import random_net

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("seed", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_a_random_net_agrees_with_pandapower(seed):
    net = random_net(seed)
    assert against_pandapower.power_flows(net) >= 10
    assert abs(against_pandapower.optimal_power_flow(net)) < 1e-4
