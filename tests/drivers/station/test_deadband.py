"""Refreshes repeat a value that a deadband keeps still. That must not look like a frozen sensor, nor hide one."""

import itertools

import pytest

from agewatch_simulators.transformer import Transformer
from tests.harness import DAY, MINUTE, T0, TRANSFORMER, fold, model_of


def through_deadband(values, band):
    return list(itertools.accumulate(values, lambda held, new: new if abs(new - held) >= band else held))


@pytest.mark.parametrize("band_k", [1, 2])
def test_deadband_raises_no_doubt_and_a_frozen_sensor_still_does(band_k):
    times = range(T0, T0 + 20 * DAY, 10 * MINUTE)
    samples = list(Transformer(peak_pu=1.2, dropouts_a_week=0, seed=1).samples(times))
    channels = {
        channel: (times, through_deadband([sample.values[channel] for sample in samples], band))
        for channel, band in {"top_oil_c": band_k, "ambient_c": band_k, "load_a": 25 * band_k}.items()
    }
    assert not fold(model_of(TRANSFORMER), **channels)[0].get("doubts")
    oil = channels["top_oil_c"][1]
    oil[-432:] = [oil[-432]] * 432
    doubts = fold(model_of(TRANSFORMER), **channels)[0]["doubts"]
    assert ("top_oil_c", "frozen") in [(doubt["channel"], doubt["check"]) for doubt in doubts]
