"""What a transformer's fold knows after its latest reading."""

import math

import msgspec

from agewatch.assets.account import Account
from agewatch.assets.duty import Duty
from agewatch.assets.timeline import Held
from agewatch.assets.transformer.evidence import NONE
from agewatch.assets.transformer.memory import Memory
from agewatch.assets.transformer.moisture.ageing import Paper


class Extras(msgspec.Struct, frozen=True, array_like=True):
    """What only a unit with three windings, load loss by tap or a thermostat keeps."""

    others: tuple["State", ...] = ()
    """The states of mv and lv. Their readings are held in hv's, which is the unit's."""
    stage: int | None = None
    """The cooling stage that the thermostat asks for."""
    assumed_h: dict[str, float] = {}
    """For how long the tap position, or a winding's load, was needed and not known."""
    fans_h: tuple[tuple[float, float], ...] = ()
    """How much less and more each winding may have aged, where the top oil did not show the thermostat's stage."""


class State(msgspec.Struct, frozen=True, array_like=True):
    held: Held = Held()
    account: Account = Account()
    lags: tuple[float, float, float] | None = None
    """The thermal model's oil, h1 and h2 at the latest reading; None while the load is unknown."""
    load_pu: float = math.nan
    top_oil_model_c: float = math.nan
    hot_spot_c: float = math.nan
    peak_hot_spot_c: float = math.nan
    evidence: int = NONE
    evidence_h: tuple[float, ...] = (0.0,) * NONE
    rise_k: float = math.nan
    """The model's top oil over the air."""
    hot_spot_high_c: float = math.nan
    top_oil_high_c: float = math.nan
    oil_excess_k: float = math.nan
    assumed_stage_h: float = 0.0
    load_channel: str = ""
    """The first by which a load came. Doubts about the load go under its name."""
    memory: Memory = msgspec.field(default_factory=Memory)
    duty: Duty = Duty()
    extras: Extras | None = None
    paper: Paper | None = None
    """Kept only with a `moisture` table."""
