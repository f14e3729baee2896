"""The failure curves of CNAIM 2.1, which were fitted to Britain's counts of failures.

Contains public sector information licensed under the Open Government Licence v3.0.
"""

from typing import NamedTuple


class Curve(NamedTuple):
    """A curve's scale, as a fraction a year, and the share of failures that cause an outage."""

    k: float
    outage_share: float


HV_TRANSFORMER = Curve(0.0078e-2, 0.6)
EHV_TRANSFORMER = Curve(0.0454e-2, 0.55)  # 33 to 132 kV
HV_PRIMARY_SWITCHGEAR = Curve(0.0052e-2, 0.6)
HV_DISTRIBUTION_SWITCHGEAR = Curve(0.0067e-2, 0.6)
SWITCHGEAR_33_KV = Curve(0.0223e-2, 0.55)
SWITCHGEAR_66_KV = Curve(0.0512e-2, 0.55)
SWITCHGEAR_132_KV = Curve(0.0431e-2, 0.55)

# For a kilometre, from 33 to 132 kV. Nearly all failures of pressurised cables are only leaks.
SOLID_CABLE = Curve(0.0658e-2, 1.0)
OIL_CABLE = Curve(2.0944e-2, 0.01)
GAS_CABLE = Curve(4.5036e-2, 0.01)
