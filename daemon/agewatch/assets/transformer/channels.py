"""The names of a transformer's channels."""

CURRENTS = ("load_a", "load_l1_a", "load_l2_a", "load_l3_a")
POWERS = ("load_mva", "p_mw", "q_mvar")
LOADS = (*CURRENTS, *POWERS, "load_pu")
OIL, FIBRE, AIR = "top_oil_c", "hot_spot_c", "ambient_c"
THERMOMETERS = (OIL, FIBRE, AIR)
WINDINGS = ("hv", "mv", "lv")
OF_A_WINDING = (*LOADS, FIBRE)
"""These are hv's. Those of mv and lv have the winding's name in front, as in lv_load_a."""
