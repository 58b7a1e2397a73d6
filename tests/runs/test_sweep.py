import h5py
import jax
import numpy as np
import pytest
from scipy import stats

import tdopf_jax as td
from tdopf_jax._runs.estimates.statistics import chance
from tests import networks
from tests.closeness import approx

HEAT = td.RatedRise(30.0)


def wilson(events):
    return chance(events.sum(axis=0), np.array(len(events)))


def test_the_summary_is_that_of_the_stored_scenarios(path):
    grid = networks.assorted().replace(v_min=0.985)
    stored = ["loading", "temperature", "vm", "loss", "status", "load_p", "load_q", "ambient"]
    risks = td.sweep(
        grid,
        HEAT,
        samples=5001,
        load_sigma=0.5,
        ambient_sigma=8,
        outages="1-2",
        max_temperature=70,
        store=stored,
    )
    solved = risks["status"] == 0
    assert (
        0
        < (~solved).sum()
        == sum(risks.failures["1-2"].values()) + sum(risks.failures.get("intact", {}).values())
    )
    assert risks.converged == solved.all(axis=1).sum() < risks.samples == 5001

    broken = ~solved
    for name, events in (
        ("overload", risks["loading"] > 1),
        ("overheat", risks["temperature"] > 70.0001),
        ("voltage", (risks["vm"] < 0.985 - 1e-6) | (risks["vm"] > 1.1)),
    ):
        assert events.any()
        broken |= events.any(axis=2)
        has_limit = np.asarray(grid.rating) > 0 if name == "overload" else True
        possible = events | (~solved[..., None] & has_limit)
        for found, seen, worst in (
            (getattr(risks, f"{name}_chance_by_state"), events, possible),
            (getattr(risks, f"{name}_chance")[1], events.any(axis=1), possible.any(axis=1)),
        ):
            np.testing.assert_allclose(found[..., ::2], wilson(worst)[..., ::2], atol=1e-12)
            np.testing.assert_allclose(found[..., 1], wilson(seen)[..., 1], atol=1e-12)
    np.testing.assert_allclose(risks.insecure_chance_by_state, wilson(broken))
    np.testing.assert_allclose(risks.insecure, wilson(broken.any(axis=1)))
    assert 0 < risks.insecure_chance[0, 0] < risks.insecure[0] < 1

    for found, values in (
        (risks.temperature_quantiles[0], risks["temperature"][:, 0]),
        (risks.temperature_quantiles[1], risks["temperature"].max(axis=1)),
        (risks.loss_quantiles[0], risks["loss"][:, 0]),
        (risks.loss_quantiles[1], risks["loss"].max(axis=1)),
    ):
        least, most = (
            np.quantile(
                np.where(np.isnan(values), unsolved, values),
                risks.quantiles,
                axis=0,
                method="inverted_cdf",
            ).T
            for unsolved in (-np.inf, np.inf)
        )
        assert (found[..., 1] <= least).all() and (most <= found[..., 2]).all()
        np.testing.assert_allclose(found[..., 0], most, rtol=0.01, atol=0.2)
    for view, loss in enumerate((risks["loss"][:, 0], risks["loss"].max(axis=1))):
        np.testing.assert_allclose(risks.loss_mean[view, 0], loss.mean())  # NaN with a failure
        loss = loss[~np.isnan(loss)]
        interval = stats.norm.interval(0.95, loss.mean(), stats.sem(loss))
        np.testing.assert_allclose(risks.solved_loss_mean[view], [loss.mean(), *interval])

    factors = risks["load_p"][:, 1:4] / np.asarray(grid.load_p[1:4])
    np.testing.assert_allclose(risks["load_q"][:, 1:4], factors * np.asarray(grid.load_q[1:4]))
    draws = np.column_stack([(factors - 1) / 0.5, (risks["ambient"][:, 0] - 25) / 8])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.corrcoef(draws.T), np.eye(4), atol=0.05)
    last = grid.replace(load_p=risks["load_p"][-1], load_q=risks["load_q"][-1])
    assert td.power_flow(last, HEAT.replace(ambient=risks["ambient"][-1])).loss == approx(
        risks["loss"][-1, 0], abs=1e-5
    )


def test_intervals_are_wilsons():
    for events in (0, 7, 200):
        expected = stats.binomtest(events, 200).proportion_ci(method="wilson")
        np.testing.assert_allclose(
            chance(np.array(events), np.array(200)), [events / 200, *expected], atol=1e-12
        )


@pytest.mark.parametrize("suffix", ["csv", "h5"])
def test_a_year_of_weather(tmp_path, suffix):
    grid, file = networks.assorted(), tmp_path / f"year.{suffix}"
    heat = td.Ieee738(air=20.0, wind_speed=1.0, diameter=0.015, length=10e3)
    year = np.random.default_rng(0).uniform((-10, 0, 0, 0.5), (35, 10, 900, 1.2), (8760, 4))
    names = ["air", "wind_speed", "irradiance", "load_scale"]
    if suffix == "csv":
        np.savetxt(file, year, delimiter=",", header=",".join(names), comments="")
    else:
        with h5py.File(file, "w") as datasets:
            datasets.update(dict(zip(names, year.T, strict=True)))

    def hour(air, wind, sun, scale):
        loaded = grid.replace(load_p=scale * grid.load_p, load_q=scale * grid.load_q)
        # The file's wind has no direction, so it blows along the lines.
        own = heat.replace(air=air, wind_speed=wind, wind_angle=0.0, irradiance=sun)
        return td.power_flow(loaded, own).temperature

    risks = td.sweep(grid, heat, scenarios=file, store=["temperature"], block_size=1)
    np.testing.assert_allclose(risks["temperature"][:, 0], jax.vmap(hour)(*year.T), atol=1e-4)
    with pytest.raises(td.InputError, match="needs the weather model"):
        td.sweep(grid, HEAT, scenarios=file)
    with pytest.raises(td.InputError, match="the file has 8760"):
        td.sweep(grid, heat, scenarios=file, samples=9000)


def test_a_sweep_in_which_nothing_solves_claims_nothing():
    risks = td.sweep(networks.radial(5000.0), samples=10)
    assert risks.converged == 0 and risks.failures == {"intact": {"diverged": 10}}
    assert risks.insecure[0] == 1
    assert np.isnan(risks.overload_chance).all() and np.isnan(risks.loss_mean).all()
    assert risks.summary()["intact"]["loss_quantiles"][0] == [None] * 3


def test_the_loss_of_a_small_feeder_is_resolved_and_stays_its_own(tmp_path):
    out = tmp_path / "run.h5"
    risks = td.sweep(networks.radial(2.0), samples=4000, store=["loss"], out=out)
    exact = np.quantile(risks["loss"], risks.quantiles)
    assert exact.max() < 1e-3
    np.testing.assert_allclose(risks.loss_quantiles[0, :, 0], exact, rtol=3e-3)
    td.sweep(networks.radial(3.0), samples=4000, store=["loss"], out=out, overwrite=True)
    with pytest.raises(td.InputError, match="another run"):
        risks["loss"]


def test_a_temperature_limit_that_nothing_can_reach_is_announced():
    with pytest.warns(td.ModelWarning, match="no branch heats"):
        td.sweep(
            networks.radial(), td.RatedRise(0.0), samples=10, max_temperature=60, outages="none"
        )
