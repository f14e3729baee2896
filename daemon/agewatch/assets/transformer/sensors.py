"""Which sensors each of a transformer's results rests on."""

from collections.abc import Collection

from agewatch.assets.transformer.channels import AIR, CURRENTS, FIBRE, LOADS, OIL
from agewatch.assets.transformer.moisture import water
from agewatch.assets.transformer.settings import TransformerSettings

# How the names of keys and alarms begin.
_OF_HOT_SPOT = ("hot_spot", "peak_hot_spot", "faa", "feqa", "age", "loss_of_life", "life_used", "remaining_life")
_OF_WATER = ("ratings", "bubbling", "paper_water")

# In the order in which `load.load_pu` prefers them.
_LOAD_CHOICES = CURRENTS, ("load_pu",), ("load_mva",), ("p_mw", "q_mvar")


def behind(settings: TransformerSettings, sensors: Collection[str], name: str, trusted: Collection[str]) -> set[str]:
    """As `Model.sensors_behind`. A sensor is left out only where a better one is trusted, or it has no bearing."""
    used = set(sensors)
    for winding in ("", "mv_", "lv_"):
        outranked = False
        for choice in _LOAD_CHOICES:
            channels = {winding + channel for channel in choice}
            if outranked:
                used -= channels
            outranked = outranked or not channels.isdisjoint(trusted)
    if name in (OIL, AIR):
        return {name}
    if name == "load_pu":
        return {channel for channel in used if channel.endswith(LOADS)}
    if name in ("top_oil", "top_oil_high_c") and OIL in trusted:
        return {OIL}
    if name.startswith(_OF_HOT_SPOT):
        if FIBRE in trusted and not settings.windings:
            return {FIBRE}
        return used - {AIR} if OIL in trusted else used
    if settings.moisture and name.startswith(_OF_WATER):
        return used | {*water.LIMITS, water.PPM}
    return used | set(water.WATCHED) if name.startswith("dp_") else used
