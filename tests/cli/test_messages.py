"""What commands and results say is true, and in the reader's own terms."""

import dataclasses
import inspect
import re
from unittest import mock

import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._cli import app
from tdopf_jax._report.dispatch_summary import _verdict
from tests import networks
from tests.commands import tdopf, tdopf_json

SEARCH = td.Search(trials=1, particles=4, iterations=2, start="random", polish=False)
BAD_VALUES = {"int": -7, "float": -777, "str": "nonsense"}


def options_that_take_values():
    for command in app.registered_commands:
        typed = command.callback.__name__.replace("_", "-")
        for name, option in inspect.signature(command.callback).parameters.items():
            kind = re.match(r"typing.Annotated\[(?:list\[)?(\w+)", str(option.annotation))[1]
            if name not in ("case", "scheduler") and kind in BAD_VALUES:
                value = "nan" if name == "max_temperature" else BAD_VALUES[kind]
                yield typed, "--" + name.replace("_", "-"), value


@pytest.mark.parametrize(("command", "flag", "value"), list(options_that_take_values()))
def test_an_error_names_the_option_as_typed(command, flag, value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "air.csv").write_text("air\n20\n")
    rated = [
        "ieee30",
        "--scenarios",
        "air.csv",
        "--max-temperature",
        "75",
        "--emergency-temperature",
        "100",
    ]
    before = {"reproduce": (), "report": ("run.h5",), "ratings": rated}.get(command, ("ieee30",))
    done = tdopf(command, *before, flag, value, *(("--out", "run.h5") * (flag == "--store")))
    assert done.exit_code == 2 and flag in done.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("solve", "ieee30", "--c1", 1), "error: --c1 + --c2 must"),
        (("solve", "ieee30", "--max-temperature", 20), "error: --max-temperature is below"),
        (("flow", "bad.toml", "--ambient", 20), " ambient must"),
        (("sweep", "ieee30", "--load-sigma", 0.2, "--scenarios", "load_sigma"), " load_sigma"),
    ],
)
def test_only_options_are_renamed(words, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.toml").write_text('case = "ieee30"\nheat.ambient = 298\n')
    errors = tdopf(*words).stderr
    assert message in errors and errors.count("--") == message.count("--")


def test_a_refused_resume_names_options_and_python_keeps_its_names(tmp_path, grid30):
    words = "sweep", "ieee30", "--samples", 50, "--out", tmp_path / "run.h5", "--resume"
    tdopf(*words, "--load-sigma", 0.03)
    errors = tdopf(*words, "--rise", 40).stderr
    assert ": --load-sigma was 0.03" in errors and "; --rise was 30.0" in errors
    with pytest.raises(td.InputError, match=r"^load_sigma must"):
        td.sweep(grid30, load_sigma=-1)


def test_flow_takes_an_iteration_limit():
    assert "--max-iterations raises" in tdopf("flow", "ieee30", "--max-iterations", 1).stderr
    assert tdopf_json("flow", "ieee30", "--max-iterations", 50)["converged"]


def test_the_help_says_in_which_air_the_rise_holds():
    assert "reference temperature" in " ".join(tdopf("flow", "--help").stdout.split())
    assert "study.search" in td.solve.__doc__


def test_a_history_that_was_not_kept_and_outages_that_were_dropped(study30):
    found = td.solve(study30.problem(), SEARCH, keep_history=False)
    with pytest.raises(td.InputError, match=r"^The history was not kept.*keep_history") as raised:
        _ = found.history
    assert isinstance(raised.value, KeyError)

    whole = dataclasses.replace(found, feasible=True)
    partly = dataclasses.replace(whole, not_secured=("28-27",), islanding=("9-11", "12-13"))
    assert "dropped" not in repr(whole) and "NOT" not in _verdict(whole.summary())[0]
    assert "feasible with outages dropped (1 not secured, 2 islanding)" in repr(partly)
    assert _verdict(partly.summary())[0] == (
        "FEASIBLE only in the intact network. NOT SECURED against 1 outage: 28-27. "
        "NOT COVERED: 2 outages cutting buses off."
    )


def test_a_flow_warns_of_a_very_low_voltage(tmp_path, study30):
    grid = study30.grid.replace(gen_v=0.4, gen_p=0.0, load_p=0.0, load_q=0.0, vm=0.4, va=0.0)
    td.write_case(tmp_path / "low.m", dataclasses.replace(study30, grid=grid))
    assert tdopf("flow", tmp_path / "low.m").stderr.count("under 0.5 p.u.") == 1


def test_a_solve_warns_of_a_very_low_voltage():
    grid = networks.radial(5.0).replace(v_min=0.3, v_max=0.4)
    with pytest.warns(td.ModelWarning, match="under 0.5 p.u. in state intact"):
        td.solve(td.Problem(grid, td.Costs(np.array([[0.0, 10.0, 0.0]]))), SEARCH)


def test_one_dispatch_for_a_risk_is_not_taken_for_a_series(monkeypatch):
    words = "opf", "ieee30", "--risk", 0.05, "--samples", 100
    errors = tdopf(*words, "--resume").stderr
    assert "With --risk, those rows need errors" in errors and "--samples" not in errors
    monkeypatch.setattr(td, "opf_for_risk", mock.Mock(side_effect=KeyboardInterrupt))
    errors = tdopf(*words).stderr
    assert "Interrupted." in errors and "--resume" not in errors
