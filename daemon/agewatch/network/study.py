"""From cut sets and rates to the reliability indices (Kim, Choi and Won, equations 10 to 17)."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from agewatch.network.components import FULL_LOAD, LoadStep, Network, Options, RatedNetwork, Transfer
from agewatch.network.cuts import Cuts, find_cuts
from agewatch.network.shortfalls import find_shortfalls
from agewatch.physics import HOURS_A_YEAR, Floats
from agewatch.physics.outages import Outage, maintenance, overlap_h, overlap_per_year

Indices = dict[str, float | None]


class Effect(NamedTuple):
    """What each cut set does to a customer of its loads in a mean year."""

    interruptions: Floats
    hours: Floats


class Study:
    def __init__(self, network: Network, options: Options, steps: Sequence[LoadStep] = FULL_LOAD) -> None:
        self.network = network
        self.options = options
        self.steps = steps
        self.shares: Floats | None = None
        """With capacities, by region: the share of each load's customers that is shed."""
        self.levels: Floats | float = sum(step.load_pct / 100 * step.probability for step in steps)
        """The demand of those who are shed, over `load_kw`. With capacities it is by region."""
        if isinstance(network, RatedNetwork):
            self.structure, self.shares, self.levels = find_shortfalls(network, options, steps)
        else:
            self.structure = find_cuts(network, options)
        self._columns = {
            name: np.array([getattr(component, name) for component in network.components])
            for name in (
                *("per_year", "adverse_per_year", "active_share", "switch_h", "repair_h"),
                *("maintenance_per_year", "maintenance_h"),
            )
        }
        self.customers, self._region_customers = self._by_region("customers")
        self._region_kw = self._by_region("load_kw")[1] * self.levels

    def _by_region(self, column: str) -> tuple[float, Floats]:
        """Return a column's sum over all loads, and over those of each region."""
        before = [0.0, *accumulate(getattr(self.network.components[load], column) for load in self.structure.loads)]
        sums = [sum(before[stop] - before[start] for start, stop in region) for region in self.structure.regions]
        return before[-1], np.array(sums, np.float64)

    def effect(self, cuts: Cuts, wear_per_year: Floats | float = 0.0) -> Effect:
        """Return the effect of failures. `wear_per_year` adds to the rates of the members, in their shape."""
        column = {name: values[cuts.members] for name, values in self._columns.items()}
        trip = np.zeros(cuts.members.shape, bool)
        trip[:, -1] = cuts.tripped
        share = np.where(trip, column["active_share"], 1.0)
        rates, adverse = (column["per_year"] + wear_per_year) * share, column["adverse_per_year"] * share
        failures = list(map(Outage, rates.T, adverse.T, np.where(trip, column["switch_h"], column["repair_h"]).T))
        planned = np.where(trip, 0.0, column["maintenance_per_year"])
        ways: list[tuple[list[Outage], list[Outage]]] = [(failures, [])]
        for member in range(len(failures)):
            if len(failures) > 1 and planned[:, member].any():
                work = maintenance(planned[:, member], column["maintenance_h"][:, member], self.options.weather)
                ways.append((failures[:member] + failures[member + 1 :], [work]))
        interruptions, hours = np.zeros((2, len(cuts.region)))
        for failing, during in ways:
            rate, repair_h = overlap_per_year(failing, self.options.weather, during), overlap_h(failing + during)
            always = self.options.transfer is Transfer.ALWAYS
            transferred = np.isfinite(cuts.transfer_h) if always else cuts.transfer_h < repair_h
            interruptions += rate
            hours += rate * np.where(transferred, cuts.transfer_h, repair_h)
        return self._shared(cuts, Effect(interruptions, hours))

    def planned_effect(self) -> Effect:
        """Return the effect of maintenance alone, for first-order cut sets. Loads are transferred beforehand."""
        cuts = self.structure.cuts[0]
        members = cuts.members[:, 0]
        rate = self._columns["maintenance_per_year"][members] * (~cuts.tripped & np.isinf(cuts.transfer_h))
        return self._shared(cuts, Effect(rate, rate * self._columns["maintenance_h"][members]))

    def _shared(self, cuts: Cuts, whole: Effect) -> Effect:
        return whole if self.shares is None else Effect(*(values * self.shares[cuts.region] for values in whole))

    def costs(self, cuts: Cuts, effect: Effect) -> Floats:
        """Return three rows, a column for each cut set: customer interruptions, customer-hours and MWh, a year."""
        customers, mw = self._region_customers[cuts.region], self._region_kw[cuts.region] / 1000
        return np.array([effect.interruptions * customers, effect.hours * customers, effect.hours * mw])

    def indices(self, costs: Iterable[Floats]) -> Indices:
        interruptions, hours, mwh = np.sum([part.sum(axis=1) for part in costs], axis=0).tolist()
        if not self.customers:
            return dict.fromkeys(("saifi", "saidi_h", "caidi_h", "asai", "asui")) | {"ens_mwh": mwh}
        saidi_h = hours / self.customers
        return {
            "saifi": interruptions / self.customers,
            "saidi_h": saidi_h,
            "caidi_h": hours / interruptions if interruptions else None,
            "asai": 1 - saidi_h / HOURS_A_YEAR,
            "asui": saidi_h / HOURS_A_YEAR,
            "ens_mwh": mwh,
        }
