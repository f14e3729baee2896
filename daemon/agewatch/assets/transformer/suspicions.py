"""When each of a transformer's checks finds its readings suspect: the physics of `checks.py`.

The margins leave room for a unit that is 15 % off its nameplate, for sun and wind, and for a coarse, lagging sensor.
"""

import math

from agewatch.assets.doubts import Check, Docket
from agewatch.assets.stillness import Stillness
from agewatch.assets.transformer import checks
from agewatch.assets.transformer.channels import AIR, FIBRE, OIL
from agewatch.assets.transformer.habits import Climate, Response
from agewatch.assets.transformer.looks import LOAD, NO_LOAD_PU, Input
from agewatch.assets.transformer.memory import Memory
from agewatch.assets.transformer.scene import Scene
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.physics.temperature import to_celsius
from agewatch_drivers.times import HOUR_US

# Below this rise, the weather can hide a probe that is out of its pocket.
_TELLING_RISE_K = 14.0
_LOADED_PU = 0.15
# The least margins of a thermometer against the model with a measured ambient, and the shares of them that are suspect.
_LEAST_COOL_K, _LEAST_HOT_K = 10.0, 12.0
_COOL_SHARE, _HOT_SHARE = 0.5, 0.4
# A drift is suspect from this mean over a week, and is never sure below the other.
_DRIFT_SUSPECT_K, _LEAST_DRIFT_K = 1.0, 3.5
# A thermometer that only flickers is suspect once what drives it has swung by this much.
_RESTING_SWING_K = 6.0
_FIRST_DAYS_US = 14 * 24 * HOUR_US
# Cold and hot as the air at a transformer gets.
COLDEST_AIR_C, HOTTEST_AIR_C = -35.0, 48.0


class Suspicions:
    def __init__(self, docket: Docket, memory: Memory, settings: TransformerSettings) -> None:
        self._docket = docket
        self._memory = memory
        self.load_channel = "load_a"
        """The name that doubts about the load go under."""
        self._has_plate = settings.top_oil_rise_k is not None
        """Whether the rise is from a test report."""
        self._modelled = settings.has_thermal_model
        self._usual_air_c = settings.default_ambient_c

    def ambient(self, scene: Scene, usual_c: float) -> bool:
        """Return whether the ambient is measured and trusted. `usual_c` is what it has been of late."""
        look, memory, see = scene.look, self._memory, self._see
        air = look.air
        if air.value != air.value:
            return False
        still, time_us = memory.stillness[AIR], look.time_us
        oil_implies_c = scene.oil_c - look.rise_k - scene.own_k
        is_rail = air.value == 0 or air.value <= -39.5
        came_at_once = memory.jumped_us.get(AIR) == air.last.changed_us
        if self._docket.stands(AIR, checks.DEAD_AIR):
            dead = still.unchanged > 0 or abs(air.value - usual_c) > 25
        elif air.before and abs(air.value - air.before.value) > 25 + 2 * _hours(air):
            dead = abs(air.value - usual_c) > 20
        elif oil_implies_c == oil_implies_c:
            dead = (is_rail or came_at_once) and still.still_h >= 2 and oil_implies_c - air.value > 12
        else:
            dead = came_at_once and still.still_h >= 2 and abs(air.value - usual_c) > 10
            dead = dead or (air.value <= -39.5 and still.still_h >= 5)
        expected_c = usual_c if memory.climate.hours or oil_implies_c != oil_implies_c else oil_implies_c
        if see(AIR, checks.DEAD_AIR, time_us, dead, (air.value, expected_c), air.last.changed_us):
            return False
        # Indoors, a coarse sensor may flicker for a week and then rest for one.
        has_days = math.hypot(memory.climate.cosine_k, memory.climate.sine_k) > still.resolution / 2
        unusual = (still.liveliness > 0.3 and has_days) or (is_rail and oil_implies_c != oil_implies_c)
        return not self._still(AIR, still, time_us, unusual, 72 if 0.3 < still.resolution < math.inf else 24)

    def thermometer(self, scene: Scene, channel: str, expected_c: float, *, firm: bool) -> None:
        """Check a reading in itself. `expected_c` is `firm` if it rests on measurements."""
        look, docket = scene.look, self._docket
        reading = look.oil if channel == OIL else look.fibre
        value, still, time_us = reading.value, self._memory.stillness[channel], look.time_us
        rest = self._memory.rest[channel]
        if self.is_moving(channel, time_us) and rest.highest - rest.lowest <= _RESTING_SWING_K:
            return
        self._unit(scene, channel, reading, expected_c, firm)
        self._leap(scene, channel, reading, expected_c, firm)

        step_k = min(still.resolution, 2.0) if still.resolution < math.inf else 1.0
        # With no ambient measured, the day's cooling can cancel the evening's load. A load that reads high swings high.
        cool = docket.open.get((channel, checks.TOO_COOL.name))
        firm = firm and not (cool and cool.upheld and cool.since_us < still.changed_us - 3 * HOUR_US)
        sure = still.swing > 3 + 4 * step_k and still.still_h >= 2 if firm else still.swing > 15 and still.still_h >= 9
        sure = sure or (still.swing > (1 if firm else 3) + 1.5 * step_k and still.is_unheard_of(2.5))
        suspect = still.still_h >= 1 and still.swing > 1
        stuck = still
        if rest.changed_us < still.changed_us and rest.swing > _RESTING_SWING_K and rest.still_h >= 1:
            stuck, suspect = rest, True
            sure = sure or (rest.swing > 12 and rest.still_h >= 3 if firm else rest.swing > 15 and rest.still_h >= 24)
        self._see(channel, checks.FROZEN, time_us, suspect, (value, stuck.swing), stuck.changed_us, sure=sure)
        unusual = still.is_unheard_of(1.5) and not (firm and step_k > 0.3 and still.swing < 2 * step_k)
        self._still(channel, still, time_us, unusual, max(4 * still.longest_h, 5))

    def fibre_against_oil(self, scene: Scene) -> None:
        look, docket = scene.look, self._docket
        over_k, loaded = scene.fibre_c - scene.oil_c, look.gradient_k > 3 and look.load.value > _LOADED_PU
        # Read at different times, the two may only seem to have crossed.
        lag_k = 20 * abs(look.fibre.last.time_us - look.oil.last.time_us) / HOUR_US
        suspect = True if over_k < -(5 if loaded else 20) - lag_k else False if over_k > -1 else None
        self._see(FIBRE, checks.BELOW_OIL, look.time_us, suspect, (scene.fibre_c, scene.oil_c))
        telling = look.gradient_k > 12
        suspect = over_k < (0.55 if docket.stands(FIBRE, checks.TOO_COOL) else 0.3) * look.gradient_k - lag_k
        expected = scene.fibre_c, scene.oil_c + look.gradient_k
        self._see(FIBRE, checks.TOO_COOL, look.time_us, suspect if telling else None, expected)

    def against_load(self, scene: Scene, channel: str, value: float, rise_k: float) -> None:
        """Check a thermometer that the model puts `rise_k` over the air."""
        look, docket, memory = scene.look, self._docket, self._memory
        if not self._modelled or rise_k != rise_k or (channel, checks.FAHRENHEIT.name) in docket.open:
            return
        time_us, firm = look.time_us, scene.air_is_measured
        own_rise_k = max(rise_k + scene.own_k, 1.0)
        expected_c = scene.air_c + own_rise_k
        off_k, telling = value - expected_c, own_rise_k > _TELLING_RISE_K and look.load.value > _LOADED_PU
        is_close = -_COOL_SHARE * _LEAST_COOL_K <= off_k <= _HOT_SHARE * _LEAST_HOT_K
        if firm and is_close and value - look.air.value > own_rise_k / 2 and not docket.open:
            # Only a drift can hide in so small a difference.
            if memory.baseline.is_known:
                self._drift(channel, time_us, explained=False)
            return
        if (is_detached := docket.stands(channel, checks.DETACHED)) or firm:
            share = (value - (look.air.value if firm else scene.air_c)) / own_rise_k
            most = 0.5 if is_detached else 0.25 if self._has_plate else 0.15
            detached = share < most if telling else None
            self._see(channel, checks.DETACHED, time_us, detached, (value, look.air.value, expected_c))
        if self.set_aside_by(channel):
            return

        is_known = memory.baseline.is_known if firm else memory.climate.is_known
        scatter_k = math.sqrt(memory.baseline.scatter if firm else memory.climate.scatter)
        if firm:
            cool_k = max((0.4 if is_known else 0.5) * own_rise_k, 5 * scatter_k, _LEAST_COOL_K)
            hot_k = max(0.55 * own_rise_k, 5 * scatter_k, _LEAST_HOT_K)
        else:
            cool_k = scene.air_c + 0.15 * rise_k - COLDEST_AIR_C if self._has_plate else math.inf
            hot_k = HOTTEST_AIR_C - scene.air_c + 0.3 * rise_k
            if is_known:
                cool_k = min(cool_k, max(0.6 * own_rise_k, 5 * scatter_k, 18))
                hot_k = min(hot_k, max(0.55 * own_rise_k, 5 * scatter_k, 20))
        # A suspicion begins, and a doubt ends, well before the reading is surely wrong.
        too_cool, sure = off_k < -_COOL_SHARE * cool_k if telling else None, off_k < -cool_k
        if not firm and (by_response := self._response(scene, channel, value, rise_k, too_cool)) is not None:
            too_cool = sure = by_response
            expected_c = self._usual_air_c + own_rise_k
        explained = self._see(channel, checks.TOO_COOL, time_us, too_cool, (value, expected_c), sure=sure)
        too_hot, sure = off_k > _HOT_SHARE * hot_k and not self.load_is_frozen(), off_k > hot_k
        # A CT that was dead has not been mended while it reads nothing, whatever has become of the oil.
        too_hot = too_hot or (look.load.value < NO_LOAD_PU and docket.stands(self.load_channel, checks.LOAD_LOW))
        loads = (look.load.value, scene.plate.load_for(value - scene.air_c - rise_k + look.rise_k)) if sure else ()
        explained |= self._see(self.load_channel, checks.LOAD_LOW, time_us, too_hot, loads, sure=sure)
        if firm and is_known:
            self._drift(channel, time_us, explained=explained or self.load_is_frozen())

    def load(self, scene: Scene) -> None:
        look, channel = scene.look, self.load_channel
        lost = look.load.value != look.load.value
        if not lost and self.is_moving(LOAD, look.time_us):
            return
        if not lost:
            still = self._memory.stillness[LOAD]
            self._still(channel, still, look.time_us, still.liveliness > 0.8 and look.load.value > 0.02, 12)
        needed = lost and scene.oil_c == scene.oil_c and scene.fibre_c != scene.fibre_c
        self._see(channel, checks.LOAD_MISSING, look.time_us, needed)
        is_alone = scene.hot_spot_is_modelled and any(map(self.set_aside_by, (OIL, FIBRE)))
        self._see(channel, checks.LOAD_NONE, look.time_us, is_alone and look.load.value < NO_LOAD_PU)

    def load_is_frozen(self) -> bool:
        return self._docket.stands(self.load_channel, checks.STILL)

    def is_moving(self, channel: str, time_us: int) -> bool:
        """Return whether nothing is suspect yet, and a channel has changed within the hour, and not by a jump.

        The checks of a reading in itself can then find nothing. That is so at most looks, which it makes much quicker.
        """
        still, jumped_us = self._memory.stillness[channel], self._memory.jumped_us.get(channel)
        return not self._docket.open and still.still_h < 1 and jumped_us != time_us

    def _unit(self, scene: Scene, channel: str, reading: Input, expected_c: float, firm: bool) -> None:
        look, memory, value = scene.look, self._memory, reading.value
        off_k, as_fahrenheit_k = value - expected_c, abs(to_celsius(value) - expected_c)
        fits = off_k > 30 and as_fahrenheit_k < (6 if firm else 15) + 0.2 * look.rise_k
        if self._docket.stands(channel, checks.FAHRENHEIT):
            fits = off_k > as_fahrenheit_k
        elif (channel, checks.FAHRENHEIT.name) in self._docket.open:
            fits = fits and memory.stillness[channel].still_h < 5
            memory.converted[channel] &= not firm or as_fahrenheit_k < 8
        elif fits := fits and memory.jumped_us.get(channel) == look.time_us:
            # Real heat builds up, and passes through every value on its way. Only a gap can hide that.
            before = reading.before if _hours(reading) <= 2 and reading.before and reading.before.time_us else None
            memory.converted[channel] = before is not None and abs(to_celsius(value) - before.value) < 10
            fits = memory.converted[channel] or (before is None and look.load.value > 0.05)
        self._see(channel, checks.FAHRENHEIT, look.time_us, fits if off_k == off_k else None, (value, expected_c))

    def _response(
        self, scene: Scene, channel: str, value: float, rise_k: float, seems_cool: bool | None
    ) -> bool | None:
        """With no ambient, tell cold weather from a probe in the air by whether it follows the load, if that can."""
        look, memory, docket = scene.look, self._memory, self._docket
        doubt = docket.open.get((channel, checks.TOO_COOL.name))
        if seems_cool and not doubt:
            memory.response = Response()
        memory.response.learn(look.time_us, value, rise_k)
        # Later on, a probe that falls out is found by the unit's own past.
        has_no_past = look.time_us - memory.first_look_us < _FIRST_DAYS_US or (
            doubt and doubt.since_us - memory.first_look_us < _FIRST_DAYS_US
        )
        if self._has_plate and has_no_past and memory.response.gain(1.5) < 0.55 and rise_k > 25:
            if value - rise_k < self._usual_air_c - 25:
                if docket.stands(channel, checks.TOO_COOL):
                    memory.climate = Climate()
                return True
        elif docket.stands(channel, checks.TOO_COOL) and memory.response.gain(1) > 0.95 and memory.climate.is_known:
            memory.climate = Climate()
            docket.end(channel, checks.TOO_COOL, look.time_us)
            return False
        return None

    def _leap(self, scene: Scene, channel: str, reading: Input, expected_c: float, firm: bool) -> None:
        """Judge a change that is too fast even for a unit with no cooling, and that leads away from the model."""
        look, docket, plate = scene.look, self._docket, scene.plate
        value, before = reading.value, reading.before
        change_k = abs(value - before.value) if before else 0.0
        if not (change_k > 25 or docket.open):
            return
        load_pu = max(look.load.value, 0.8) if look.load.value == look.load.value else 1.3
        possible_k = 25 + 1.5 * plate.rise_at(load_pu) / plate.oil_tau_h * _hours(reading)
        too_fast = change_k > possible_k + (2 * plate.gradient_at(load_pu) if channel == FIBRE else 0)
        change = (before.value, value) if before else ()
        spike = docket.open.get((channel, checks.SPIKE.name))
        # A fault in a winding can heat one spot at any pace.
        hot_c = expected_c + 30 + 0.5 * look.gradient_k
        flares = bool(channel == FIBRE and before and value > hot_c and value > before.value + 25)
        if spike or flares or expected_c != expected_c:
            # With nothing to judge it by, a new level that holds for a day is taken to be the true one.
            lasts = spike and (look.time_us - spike.since_us < 24 * HOUR_US or value - expected_c > 25)
            far = spike and lasts and abs(value - spike.values[0]) > 25
            self._see(channel, checks.SPIKE, look.time_us, bool(far) if spike else too_fast or flares, change)
            self._see(channel, checks.LEAP, look.time_us, False if change_k > 25 else None)
            return
        off_k = abs(value - expected_c)
        nearer = before is not None and off_k < abs(before.value - expected_c)
        if docket.stands(channel, checks.LEAP):
            away = off_k > (max(0.4 * look.rise_k, 6) if firm else 15) and not (change_k > 25 and nearer and off_k < 30)
        else:
            away = too_fast and not nearer and min(off_k, abs(value - expected_c + scene.own_k)) > 30
        self._see(channel, checks.LEAP, look.time_us, away, change)

    def _drift(self, channel: str, time_us: int, *, explained: bool) -> None:
        baseline, docket = self._memory.baseline, self._docket
        if not docket.open and abs(baseline.week_k) <= _DRIFT_SUSPECT_K and abs(baseline.day_k) <= _LEAST_DRIFT_K:
            return
        sure_k = _LEAST_DRIFT_K + 0.06 * baseline.rise_k + math.sqrt(baseline.scatter)
        for check, sign in ((checks.DRIFT_DOWN, -1), (checks.DRIFT_UP, 1)):
            day_k, week_k = sign * baseline.day_k, sign * baseline.week_k
            if explained:
                docket.end(channel, check, time_us)
            elif docket.stands(channel, check):
                if not self._see(channel, check, time_us, day_k > 0.4 * sure_k):
                    baseline.week_k = baseline.day_k
            else:
                # The suspicion starts early, so that the range covers the drift from its beginning.
                sure = week_k > sure_k or day_k > 2 * sure_k
                self._see(
                    channel,
                    check,
                    time_us,
                    week_k > _DRIFT_SUSPECT_K or day_k > sure_k,
                    (max(day_k, week_k),),
                    sure=sure,
                )

    def _still(self, channel: str, still: Stillness, time_us: int, unusual: bool, sure_h: float) -> bool:
        suspect, values = unusual and still.still_h >= 1, (still.still_h,)
        sure = still.still_h >= sure_h
        return self._see(channel, checks.STILL, time_us, suspect, values, still.changed_us, sure=sure)

    def _see(
        self,
        channel: str,
        check: Check,
        time_us: int,
        suspect: bool | None,
        values: tuple[float, ...] = (),
        since_us: int | None = None,
        *,
        sure: bool = True,
    ) -> bool:
        """Put a finding to the docket. A doubt that sets a channel aside says it all, so it has no others beside it."""
        docket = self._docket
        if not (suspect or docket.open):
            return False
        # Only a wrong unit says more than a leap does.
        if self.set_aside_by(channel) not in (None, check) and check != checks.FAHRENHEIT:
            return False
        stands = docket.see(channel, check, time_us, suspect, values, since_us, sure=sure)
        if stands and check.impossible:
            for other, name in list(docket.open):
                if other == channel and name not in (check.name, checks.FAHRENHEIT.name):
                    docket.end(channel, checks.BY_NAME[name], time_us)
        return stands

    def set_aside_by(self, channel: str) -> Check | None:
        for doubt in self._docket.open.values():
            if doubt.upheld and doubt.channel == channel and (check := checks.BY_NAME[doubt.check]).impossible:
                return check
        return None


def _hours(reading: Input) -> float:
    return (reading.last.time_us - reading.before.time_us) / HOUR_US if reading.before else 0.0
