"""A small pandapower net to vary."""

import pytest

pp = pytest.importorskip("pandapower")


def triangle(load, **line):
    """Three 110 kV lines, with the external grid at bus 0 at 50 $/MWh, and the load at bus 2."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, min_p_mw=-500, max_p_mw=500, min_q_mvar=-500, max_q_mvar=500)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    for ends in ((0, 1), (1, 2), (0, 2)):
        pp.create_line(net, *ends, 20, "149-AL1/24-ST1A 110.0", **line)
    pp.create_load(net, 2, load, 10)
    return net
