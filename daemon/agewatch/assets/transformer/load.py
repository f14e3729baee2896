"""A transformer's load, from whichever of its channels tells it best."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from agewatch.assets.timeline import Timeline
from agewatch.assets.transformer.channels import CURRENTS, LOADS
from agewatch.assets.transformer.design import WindingSettings
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.physics import Floats, losses
from agewatch_drivers.readings import Series


def load_pu(settings: TransformerSettings | WindingSettings, line: Timeline) -> Floats:
    """Return the load from the worst phase current, or else from per unit, or else from power."""
    signals, choices = line.signals, []
    if currents := [np.abs(signals[channel]) for channel in CURRENTS if channel in signals]:
        choices.append(reduce(np.fmax, currents) / (settings.rated_current_a or math.nan))
    if "load_pu" in signals:
        choices.append(np.abs(signals["load_pu"]))
    if "load_mva" in signals:
        choices.append(np.abs(signals["load_mva"]) / (settings.rated_mva or math.nan))
    if "p_mw" in signals and "q_mvar" in signals:
        choices.append(np.hypot(signals["p_mw"], signals["q_mvar"]) / (settings.rated_mva or math.nan))
    if not choices:
        return line.signal("load_pu")
    return reduce(lambda better, other: np.where(np.isnan(better), other, better), choices)


def three_loads(settings: TransformerSettings, lines: Sequence[Timeline]) -> tuple[Floats, Floats]:
    """Return the loads of hv, mv and lv, a row each: as measured, and with a stand-in for each that is not."""
    assert settings.windings
    others = settings.windings.mv, settings.windings.lv
    measured = np.array([load_pu(settings, lines[0]), *map(load_pu, others, lines[1:])])
    loads, any_known = measured.copy(), ~np.isnan(measured).all(axis=0)
    for row, winding in zip(loads[1:], others, strict=True):
        if winding.default_load_pu is not None:
            row[np.isnan(row) & any_known] = winding.default_load_pu
    return measured, losses.with_missing_loads(settings.ratings_mva(), loads)


def oil_load(settings: TransformerSettings, loads: Sequence[Floats], position: Floats) -> Floats:
    """Return the load whose square is the unit's load loss over the rated one.

    A tap position that is NaN, or beyond those listed, has the highest loss.
    """
    if not (settings.windings or settings.tap_losses):
        return loads[0]
    rated_kw = settings.winding_losses_kw() if settings.windings else [settings.principal_loss_kw()]
    loss_kw = sum(kw * load**2 for kw, load in zip(rated_kw, loads, strict=True))
    if settings.tap_losses:
        positions, listed_kw = np.array(settings.tap_losses.load_loss_kw).T
        tap_kw = np.where(is_listed_tap(settings, position), np.interp(position, positions, listed_kw), listed_kw.max())
        # With three windings, the taps are in hv, and their losses were measured at mv's rating.
        scale = (settings.ratings_mva()[0] / settings.ratings_mva()[1]) ** 2 if settings.windings else 1.0
        loss_kw = loss_kw + np.maximum(scale * (tap_kw - settings.principal_loss_kw()), -rated_kw[0]) * loads[0] ** 2
    return np.sqrt(np.divide(loss_kw, settings.rated_load_loss_kw()))


def is_listed_tap(settings: TransformerSettings, position: Floats) -> NDArray[np.bool_]:
    assert settings.tap_losses
    points = settings.tap_losses.load_loss_kw
    return (position >= points[0][0]) & (position <= points[-1][0])


def first_load_channel(readings: Mapping[str, Series]) -> str:
    starts = [
        (int(readings[channel].times[0]), rank, channel) for rank, channel in enumerate(LOADS) if channel in readings
    ]
    return min(starts)[2] if starts else ""
