"""Ageing and false doubts on a sound unit whose fans are not reported: python -m tests.benchmarks.thermostat_study"""

from itertools import product

from agewatch_simulators.three_winding import NAMEPLATE, ThreeWinding
from tests.daemon.assets.test_transformer_designs import simulated
from tests.harness import MINUTE, fold, model_of

if __name__ == "__main__":
    histories = [
        (unit := ThreeWinding(peak_pu, substep_s=60), simulated(unit, 8, minutes * MINUTE))
        for peak_pu, minutes in product((0.68, 0.75, 0.85, 1.0, 1.2), (10, 60))
    ]
    for rise_k in (46, 52, 59):
        model = model_of(NAMEPLATE.replace("top_oil_rise_k = 52", f"top_oil_rise_k = {rise_k}"))
        found = [(fold(model, **channels)[0], max(unit.aged_h)) for unit, channels in histories]
        ratios = [status["aged_h"] / true_h for status, true_h in found]
        doubts = sum(len(status["doubts"]) for status, _ in found)
        print(f"Rise {rise_k} K for 52: {min(ratios):.2f} to {max(ratios):.2f} of the true ageing, {doubts} doubts")
        for key in ("aged_low_h", "aged_high_h"):
            ratios = [status[key] / true_h for status, true_h in found]
            print(f"  {key}: {min(ratios):.2f} to {max(ratios):.2f}")
