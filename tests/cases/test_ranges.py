import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._physics.thermal import stored_model


def from_file(tmp_path, text):
    (tmp_path / "study.toml").write_text(f'case = "ieee30"\n{text}')
    return td.load_study(tmp_path / "study.toml")


def message(call):
    with pytest.raises(td.InputError) as raised:
        call()
    return str(raised.value)


@pytest.mark.parametrize(
    ("key", "value"),
    [("ambient", 298), ("ambient", -150), ("rise", -5), ("reference", 293), ("t_f", 0.004)],
)
def test_models_options_and_files_refuse_alike(tmp_path, study30, key, value):
    refusal = message(lambda: td.RatedRise(**{"rise": 30.0, key: value}))
    assert refusal.startswith(f"{key} must be")
    assert message(lambda: from_file(tmp_path, f"heat.{key} = {value}")).endswith(refusal)
    if key in ("ambient", "rise"):
        assert message(lambda: study30.heating(**{key: value})) == refusal


def test_a_voltage_limit_in_percent_is_refused_alike(tmp_path, study30):
    refusal = message(lambda: study30.problem(load_vmax=105))
    assert message(lambda: from_file(tmp_path, "limits.load_vmax = 105")).endswith(refusal)


def test_central_differences_may_step_over_an_edge(study30):
    assert study30.heating(rise=-1e-3, ambient=100.001).rise == -1e-3
    edge = td.Ieee738(air=20, wind_speed=-1e-3, diameter=[0.02, np.nan], length=1, emissivity=1.001)
    assert edge.emissivity == 1.001


def test_a_stored_model_opens_whatever_its_values():
    assert vars(stored_model({"rise": 5.0, "ambient": 298.0})) == vars(td.RatedRise(5.0)) | {
        "ambient": 298.0
    }
