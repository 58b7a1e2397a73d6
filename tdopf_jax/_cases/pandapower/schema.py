"""Every table and column of pandapower's schema, by what becomes of it here.

A column is used if we read it, or if pandapower does in building the per-unit network. It is inert
if it changes no balanced power flow and no dispatch: a label, or data for faults, unbalanced flows,
other controllers or redispatch. The rest get a warning where they could matter.
"""

from typing import NamedTuple

REFUSED_TABLES = (
    "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "source_dc", "load_dc",
)  # fmt: skip
"""A net is refused if a row of one of these tables is in service."""
WARNED_TABLES = ("controller",)
"""Its tap controllers are used, and any other gets a warning."""
INERT_TABLES = ("bus_dc", "measurement", "group", "output_writer", "protection")
LABELS = ("name", "std_type", "type", "zone", "geo")
"""The columns that are inert in every table."""


class Columns(NamedTuple):
    """One table's columns by what becomes of them, as names with spaces between them."""

    used: str
    inert: str = ""
    warned: str = ""

    @property
    def known(self) -> set[str]:
        return {*LABELS, *" ".join(self).split()}


_INJECTION = "bus in_service p_mw q_mvar scaling"
_PHASES = "bus in_service scaling p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar"
_RANGE = "controllable min_p_mw max_p_mw min_q_mvar max_q_mvar"
_CURVE = "reactive_capability_curve id_q_capability_characteristic curve_style"
_LOADING = "max_loading_percent max_loading_percent_nminus1 max_loading_nminus1_percent"
_TAP = (
    "tap_side tap_neutral tap_step_percent tap_step_degree tap_pos tap_changer_type "
    "tap_dependency_table id_characteristic_table tap_min tap_max"
)
_WARD = "bus in_service ps_mw qs_mvar pz_mw qz_mvar"

COLUMNS = {
    "bus": Columns("vn_kv in_service min_vm_pu max_vm_pu min_vm_nminus1_pu max_vm_nminus1_pu"),
    "load": Columns(
        f"{_INJECTION} {_RANGE} const_z_p_percent const_i_p_percent const_z_q_percent "
        "const_i_q_percent",
        "sn_mva",
    ),
    "motor": Columns(
        "bus in_service pn_mech_mw cos_phi efficiency_percent loading_percent scaling",
        "cos_phi_n efficiency_n_percent lrc_pu rx vn_kv",
    ),
    "asymmetric_load": Columns(_PHASES, "sn_mva sn_a_mva sn_b_mva sn_c_mva"),
    "asymmetric_sgen": Columns(_PHASES, "sn_mva sn_a_mva sn_b_mva sn_c_mva current_source"),
    "sgen": Columns(
        f"{_INJECTION} {_RANGE}",
        "sn_mva k rx current_source generator_type lrc_pu max_ik_ka kappa",
        _CURVE,
    ),
    "storage": Columns(f"{_INJECTION} {_RANGE} min_e_mwh max_e_mwh soc_percent", "sn_mva"),
    "gen": Columns(
        f"bus in_service p_mw vm_pu scaling slack slack_weight min_vm_pu max_vm_pu {_RANGE}",
        "sn_mva vn_kv xdss_pu rdss_ohm cos_phi power_station_trafo pg_percent",
        _CURVE,
    ),
    "ext_grid": Columns(
        f"bus in_service vm_pu va_degree slack_weight {_RANGE}",
        "s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max",
    ),
    "shunt": Columns(
        "bus in_service p_mw q_mvar vn_kv step step_dependency_table id_characteristic_table",
        "max_step",
    ),
    "ward": Columns(_WARD),
    "xward": Columns(f"{_WARD} r_ohm x_ohm vm_pu slack_weight"),
    "switch": Columns("bus element et closed z_ohm in_ka"),
    "line": Columns(
        "from_bus to_bus in_service length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km "
        f"max_i_ka parallel df {_LOADING} alpha temperature_degree_celsius tdpf "
        "wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m "
        "air_temperature_degree_celsius reference_temperature_degree_celsius "
        "solar_radiation_w_per_sq_m solar_absorptivity emissivity r_theta_kelvin_per_mw "
        "mc_joule_per_m_k max_temperature_degree_celsius",
        "r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree",
    ),
    "trafo": Columns(
        "hv_bus lv_bus in_service sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw "
        f"i0_percent shift_degree parallel df {_LOADING} {_TAP} tap2_side tap2_neutral "
        "tap2_step_percent tap2_step_degree tap2_pos tap2_changer_type "
        "leakage_resistance_ratio_hv leakage_reactance_ratio_hv",
        "tap2_min tap2_max vk0_percent vkr0_percent mag0_percent mag0_rx "
        "si0_hv_partial vector_group oltc power_station_unit xn_ohm pt_percent",
    ),
    "trafo3w": Columns(
        "hv_bus mv_bus lv_bus in_service vn_hv_kv vn_mv_kv vn_lv_kv sn_hv_mva sn_mv_mva sn_lv_mva "
        "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent "
        f"pfe_kw i0_percent shift_mv_degree shift_lv_degree tap_at_star_point {_LOADING} {_TAP}",
        "vector_group vk0_x vkr0_x",
    ),
    "impedance": Columns(
        "from_bus to_bus in_service sn_mva rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu",
        "rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",
    ),
    "dcline": Columns(
        "from_bus to_bus in_service p_mw loss_percent loss_mw vm_from_pu vm_to_pu max_p_mw "
        "min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar",
        warned="min_p_mw",
    ),
    "poly_cost": Columns(
        "element et cp0_eur cp1_eur_per_mw cp2_eur_per_mw2 cq0_eur cq1_eur_per_mvar "
        "cq2_eur_per_mvar2",
        "redispatch_up_eur_per_mw redispatch_down_eur_per_mw",
    ),
    "pwl_cost": Columns("element et power_type points"),
}
TABLES = (*COLUMNS, *REFUSED_TABLES, *WARNED_TABLES, *INERT_TABLES)
