"""The duty that a fault beyond a transformer puts on its windings."""

PICKUP_PU = 4.75


def duty(current_pu: float, duration_s: float, impedance_pu: float) -> float:
    """Return I²·t/K, the share of a phase's withstand curve that one fault uses. It is an index, and not a life.

    current_pu: the rms current over the base current. Up to `PICKUP_PU` it is an overload, and adds nothing.
    impedance_pu: the transformer's short-circuit impedance Z, on the same base.

    K is 1250 up to half of the largest possible current, 1/Z, and 2/Z² above (SEL-2414 manual, for category IV).
    """
    if current_pu <= PICKUP_PU:
        return 0.0
    withstand = 1250 if current_pu <= 0.5 / impedance_pu else 2 / impedance_pu**2
    return current_pu**2 * duration_s / withstand
