"""SF6 switchgear: the ageing of seals and insulation, and the loss of gas."""
