"""An independent integration through time: small Runge-Kutta steps, on the dense solver's flows."""

import jax
import jax.numpy as jnp
import linerate
import numpy as np
from scipy.integrate import solve_ivp

import tdopf_jax as td
from tests import dense

_FIXED = td.RatedRise(0.0)


def their_model(air, wind, angle, sun, diameter, elevation=0.0, surface=(0.7, 0.9), ohms=1.2e-4):
    """linerate's IEEE 738. `surface` is the emissivity and the absorptivity; `ohms`, a metre at 25
    °C.
    """

    class WithGivenSun(linerate.IEEE738):
        def compute_global_radiation_intensity(self):
            return sun

    conductor = linerate.Conductor(
        core_diameter=0.0,
        conductor_diameter=diameter,
        outer_layer_strand_diameter=0.003,
        emissivity=surface[0],
        solar_absorptivity=surface[1],
        temperature1=25.0,
        temperature2=75.0,
        resistance_at_temperature1=ohms,
        resistance_at_temperature2=ohms * 303.1 / 253.1,
        aluminium_cross_section_area=np.nan,
        constant_magnetic_effect=1,
        current_density_proportional_magnetic_effect=0,
        max_magnetic_core_relative_resistance_increase=1,
    )
    towers = (
        linerate.Tower(latitude=north, longitude=0.0, altitude=elevation) for north in (50.0, 50.01)
    )
    span = linerate.Span(conductor, *towers, num_conductors=1)
    weather = linerate.Weather(
        air_temperature=air, wind_direction=np.deg2rad(angle), wind_speed=wind, ground_albedo=0.0
    )
    return WithGivenSun(span, weather, np.datetime64("2026-06-21T12:00"))


@jax.jit
def _losses(grid, r):
    """In p.u., with these resistances held."""
    held = grid.replace(r=r)
    _, sent, received, _ = dense.network(held, _FIXED, dense.solve(held, _FIXED))
    return jnp.real(sent + received)


def temperatures(grid, heat, first, seconds):
    """(time, branch). Under the weather, a branch with no conductor must have no resistance."""
    r, base = np.asarray(grid.r), grid.topology.base_mva

    def losses(degrees):
        return np.asarray(_losses(grid, r * (degrees + 228.1) / 253.1))

    if isinstance(heat, td.RatedRise):
        rated_loss = r * (253.1 + heat.rise) / 253.1 * (np.asarray(grid.rating) / base) ** 2

        def rate(_, degrees):
            rise = heat.rise * losses(degrees) / np.where(r > 0, rated_loss, np.inf)
            return (heat.ambient + rise - degrees) / heat.time_constant
    else:
        line = heat.diameter > 0
        metres, ohms = heat.length[line], 1e-4
        weather = heat.air, heat.wind_speed, heat.wind_angle, heat.irradiance
        model = their_model(
            *weather, heat.diameter[line], 0.0, (heat.emissivity, heat.absorptivity), ohms
        )

        def rate(_, degrees):
            watts, hot = losses(degrees)[line] * base * 1e6 / (3 * metres), degrees[line]
            amperes = np.sqrt(np.abs(watts) / (ohms * (hot + 228.1) / 253.1))
            found = np.zeros(len(line))
            found[line] = model.compute_heat_balance(hot, amperes) / heat.heat_capacity[line]
            return found

    times = np.atleast_1d(seconds)
    return solve_ivp(
        rate, (0, times[-1]), np.asarray(first), t_eval=times, rtol=1e-6, atol=1e-5
    ).y.T
