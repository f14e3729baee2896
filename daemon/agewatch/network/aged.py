"""A network's indices with wear added to the rates of its tied components, and what each replacement would save."""

from collections.abc import Mapping, Sequence

import numpy as np

from agewatch.network.ageing import Ageing, Basis
from agewatch.network.study import Indices, Study
from agewatch.physics import Floats


class AgedStudy:
    """Only the cut sets with a tied component are worked out again."""

    def __init__(self, study: Study, assets: Sequence[str], shares: Mapping[str, float] = {}) -> None:
        """`shares` are the parts of their asset's health rate that some components get. The others get all of it."""
        self._study = study
        number = {name: index for index, name in enumerate(assets)}
        self._untied = len(assets)
        self._asset_of = np.array([number.get(row.asset, self._untied) for row in study.network.components])
        self._own_per_year = np.array([row.per_year for row in study.network.components])
        self._shares = np.array([shares.get(row.id, 1.0) for row in study.network.components])
        self._cuts, self._fixed = [], []
        for cuts in study.structure.cuts:
            tied = (self._asset_of[cuts.members] != self._untied).any(axis=1)
            self._cuts.append(cuts.take(tied))
            rest = cuts.take(~tied)
            self._fixed.append(study.costs(rest, study.effect(rest)).sum(axis=1, keepdims=True))
        self.designed = study.indices(self._fixed + [study.costs(cuts, study.effect(cuts)) for cuts in self._cuts])

    def solve(self, ageings: Sequence[Ageing]) -> tuple[Indices, Floats]:
        """Return the indices, and a row for each asset with the costs that replacing it alone would save."""
        study = self._study
        worn, new = np.array([*((one.per_year, one.replaced_per_year) for one in ageings), (0, 0)], np.float64).T
        by_health = np.array([*(one.basis is Basis.HEALTH for one in ageings), False])
        dropped = self._own_per_year * by_health[self._asset_of]
        shares = np.where(by_health[self._asset_of], self._shares, 1.0)
        worn, new = (rates[self._asset_of] * shares - dropped for rates in (worn, new))
        costs, saved = [], np.zeros((self._untied + 1, 3))
        for cuts in self._cuts:
            assets, old = self._asset_of[cuts.members], worn[cuts.members]
            costs.append(study.costs(cuts, study.effect(cuts, old)))
            for member, asset in enumerate(assets.T):
                replaced = assets == asset[:, None]
                after = study.costs(cuts, study.effect(cuts, np.where(replaced, new[cuts.members], old)))
                # An asset that is tied to several members of a cut set is credited at the first.
                np.add.at(saved, asset, ((costs[-1] - after) * ~replaced[:, :member].any(axis=1)).T)
        return study.indices(self._fixed + costs), saved[:-1]
