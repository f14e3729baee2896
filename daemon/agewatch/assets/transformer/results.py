"""A transformer's keys of the status, and how they are shown."""

from collections.abc import Callable

import msgspec
import numpy as np

from agewatch.assets import outlook
from agewatch.assets.display import Chart, Figure, spell_words, spell_years
from agewatch.assets.model import Report, known
from agewatch.assets.past import Past
from agewatch.assets.transformer import checks
from agewatch.assets.transformer.evidence import EVIDENCE
from agewatch.assets.transformer.notes import notes
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.state import State
from agewatch.physics import Floats, paper

FIGURES = (
    outlook.FIGURE._replace(label="Paper life left, forecast"),
    Figure("hot_spot_c", "Hot spot", "°C", headline=True),
    Figure("evidence", "Hot spot from", spell=spell_words),
    Figure("peak_hot_spot_c", "Highest hot spot", "°C"),
    Figure("top_oil_c", "Top oil, measured", "°C"),
    Figure("top_oil_model_c", "Top oil, modelled", "°C"),
    Figure("load_pu", "Load", "pu", ".2f"),
    Figure("faa", "Ageing rate now (F_AA)", spell=".3g"),
    Figure("feqa", "Mean ageing rate (F_EQA)", spell=".3g"),
    Figure("aged_h", "Aged", "h", ",.2f", headline=True),
    Figure("aged_low_h", "Aged, at least", "h", ",.2f"),
    Figure("aged_high_h", "Aged, at most", "h", ",.2f"),
    Figure("loss_of_life_pct", "Loss of life, observed", "%", ".4f"),
    Figure("observed_h", "Observed", "h"),
    Figure("unobserved_h", "Unobserved", "h"),
    Figure("unobserved_aged_h", "Aged while unobserved, estimated", "h", ",.2f"),
    Figure("initial_aged_h", "Aged before monitoring", "h", ",.0f"),
    Figure("life_used_pct", "Life used in all", "%", ".2f"),
    Figure("remaining_life_years", "Remaining life at the mean rate", spell=spell_years, headline=True),
    Figure("remaining_life_low_years", "Life at the mean rate, at least", spell=spell_years),
)
CHARTS = (
    Chart(
        "Temperatures",
        "°C",
        {
            "hot_spot_c": "Hot spot",
            "top_oil_c": "Top oil",
            "top_oil_model_c": "Top oil, modelled",
            "ambient_c": "Ambient",
        },
    ),
    Chart("Load", "pu", {"load_pu": "Load"}),
    Chart("Life used, as estimated at the time", "%", {"life_used_pct": "Life used"}),
)


def report(
    settings: TransformerSettings,
    state: State,
    assumed: list[str],
    rate: Callable[[float], Floats | float],
    past: Past | None = None,
) -> Report:
    past = past or Past(settings.commissioned, settings.given_aged_h())
    account, doubts = state.account, state.memory.doubts
    initial_h, first_us = past.aged_h(state.duty, account), state.duty.first_us
    harshest = msgspec.structs.replace(account, aged_h=account.aged_h + doubts.high_h)
    return (
        account.report()
        | doubts.range_report(account.aged_h)
        | {
            "initial_aged_h": known(initial_h),
            "age_basis": past.basis(first_us),
            "load_pu": known(state.load_pu),
            "ambient_c": known(state.held.value("ambient_c")),
            "top_oil_c": known(state.held.value("top_oil_c")),
            "top_oil_model_c": known(state.top_oil_model_c),
            "hot_spot_c": known(state.hot_spot_c),
            "hot_spot_high_c": known(state.hot_spot_high_c),
            "top_oil_high_c": known(state.top_oil_high_c),
            "oil_excess_k": known(state.oil_excess_k),
            "peak_hot_spot_c": known(np.fmax(state.peak_hot_spot_c, state.hot_spot_c)),
            "assumed_stage_h": state.assumed_stage_h,
            "evidence": EVIDENCE[state.evidence],
            "evidence_h": dict(zip(EVIDENCE, state.evidence_h, strict=False)),
            "faa": known(float(rate(state.hot_spot_c))),
            "feqa": account.mean_rate,
            "loss_of_life_pct": paper.loss_of_life_pct(account.aged_h, settings.normal_life_h),
            "life_used_pct": known(100 * account.used_h(initial_h) / settings.normal_life_h),
            "remaining_life_years": account.remaining_years(initial_h, settings.normal_life_h),
            "remaining_life_low_years": harshest.remaining_years(initial_h, settings.normal_life_h),
            "doubts": doubts.report(checks.ALL, account.aged_h),
            "notes": notes(settings, assumed, state) + past.notes(first_us),
        }
    )
