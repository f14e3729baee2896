"""A transformer's `moisture` table. Giving it, even empty, turns the estimates on."""

from pydantic import Field

from agewatch.assets.settings import Positive
from agewatch_drivers.settings import Settings


class MoistureSettings(Settings):
    paper_water_pct: float | None = Field(None, ge=0.1, le=8)
    assumed_water_pct: float = Field(3, ge=0.1, le=8)
    initial_dp: float | None = Field(None, ge=100, le=1500)
    min_oil_c: float = Field(30, ge=0, le=80)
    solubility_a: float = Field(7.0895, ge=5, le=9)
    solubility_b_k: float = Field(1567, ge=1000, le=2200)
    isotherm_factor: float = Field(1, ge=0.2, le=5)
    isotherm_exponent: float = Field(0.6685, ge=0.4, le=1)
    isotherm_b_k: float = Field(4725.6, ge=3000, le=6000)
    ageing_per_h: tuple[Positive, Positive, Positive] | None = None
    ageing_kj_mol: float | None = Field(None, ge=50, le=200)
    air_ageing_per_h: Positive | None = None
    air_ageing_kj_mol: float | None = Field(None, ge=50, le=200)
    pressure_torr: float = Field(926, ge=400, le=2000)
    gas_pct: float = Field(8, ge=0, le=12)
    bubbling_a_k: float = Field(6996.7, ge=5000, le=9000)
    bubbling_b: float = Field(22.454, ge=18, le=28)
    bubbling_water_factor: float = Field(1.4495, ge=0.5, le=2.5)
    gas_water_factor: float = Field(0.473, ge=0, le=1)
    gas_exponent: float = Field(1.585, ge=1, le=2)
    gas_divisor: float = Field(30, ge=10, le=1000)
    bubbling_margin_k: float = Field(10, ge=0, le=50)
