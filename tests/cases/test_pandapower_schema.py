"""Nothing in pandapower's schema goes unclassified, and what is called inert is so."""

import ast
import copy
from pathlib import Path

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._cases.pandapower import schema
from tdopf_jax._cases.pandapower.internals import standard_columns
from tests.cases.nets import pp, triangle

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "error::tdopf_jax._errors.ModelWarning"
)


def declared_columns():
    """With the optional ones. Their modules are parsed, since importing them needs pandera."""
    tables = {name: set(columns) for name, columns in standard_columns().items() if columns}
    for path in (Path(pp.__file__).parent / "network_schema").glob("[a-z]*.py"):
        own = tables.setdefault({"vsc_schema": "vsc_stacked"}.get(path.stem, path.stem), set())
        for statement in ast.parse(path.read_text("utf-8")).body:
            if isinstance(statement, ast.Assign) and "res_" in ast.unparse(statement.targets[0]):
                continue
            for node in (node for node in ast.walk(statement) if isinstance(node, ast.Dict)):
                for key, value in zip(node.keys, node.values, strict=True):
                    if ast.unparse(value).startswith("pa.Column("):
                        own.add(key.value)
    return tables


def test_every_table_and_column_is_in_one_class():
    declared = declared_columns()
    assert "r_theta_kelvin_per_mw" in declared["line"]
    assert declared.keys() - set(schema.TABLES) == set()
    for table, columns in schema.COLUMNS.items():
        names = " ".join(columns).split()
        assert len(names) == len(set(names)), table
        assert declared[table] - columns.known == set(), table


def with_every_element():
    net = triangle(30)
    middle, low, other = (pp.create_bus(net, kv) for kv in (20, 10, 20))
    pp.create_transformer3w(net, 1, middle, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_transformer(net, 2, other, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_motor(net, low, 2, 0.9)
    pp.create_asymmetric_load(net, middle, 1, 1, 2)
    pp.create_asymmetric_sgen(net, other, 0.1, 0.2, 0.3)
    pp.create_sgen(net, other, 3)
    pp.create_storage(net, other, 2, 10)
    pp.create_gen(net, 1, 10, controllable=False)
    pp.create_shunt(net, 2, -4, step=2, max_step=3)
    pp.create_impedance(net, 0, 2, 0.01, 0.1, 100)
    return net


def test_inert_columns_change_nothing_in_pandapower_or_here():
    net = with_every_element()
    changed = copy.deepcopy(net)
    for table, columns in schema.COLUMNS.items():
        assert len(net[table]) or not columns.inert, table
        for name in columns.inert.split():
            changed[table][name] = 0.37
    for each in (net, changed):
        pp.runpp(each, numba=False)
        pp.runopp(each, numba=False, init="pf")
    np.testing.assert_array_equal(changed.res_bus, net.res_bus)
    jax.tree.map(np.testing.assert_array_equal, td.load_case(changed), td.load_case(net))


def test_a_column_of_a_later_pandapower_is_named(monkeypatch):
    monkeypatch.setitem(schema.COLUMNS, "load", schema.COLUMNS["load"]._replace(inert=""))
    net = triangle(30)
    td.load_case(net)
    net.load["sn_mva"] = 5.0
    with pytest.warns(td.ModelWarning, match="sn_mva of load is new"):
        td.load_case(net)


def test_a_lines_temperature_limit():
    net = triangle(30)
    net.line["max_temperature_degree_celsius"] = [80, np.nan, 90]
    net.line["tdpf"], net.line["r_theta_kelvin_per_mw"] = [True, True, False], 15.0
    with pytest.warns(td.ModelWarning, match="of line 2 is ignored"):
        assert td.load_study(net).max_temperature.tolist() == [80, np.inf, np.inf]


def test_a_dc_lines_least_power_is_warned_of():
    net = triangle(30)
    pp.create_dcline(net, 1, 2, 10, 1, 0, 1.0, 1.0)
    net.dcline["min_p_mw"] = 5.0
    with pytest.warns(td.ModelWarning, match="min_p_mw of dcline 0"):
        td.load_case(net)
