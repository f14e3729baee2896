"""Cross-checking a transformer, look by look.

At each of the `looks`, the `suspicions` are put to the docket, the unit's `habits` learn from what is trusted, and the
`scene` says what each doubt does to the hot spot. The fold follows the `conclusion` until the next look.
"""

import math
from collections.abc import Callable, Sequence

from agewatch.assets.doubts import Docket, Stake
from agewatch.assets.logbook import Logbook
from agewatch.assets.stillness import Last, Stillness
from agewatch.assets.transformer import checks, taps
from agewatch.assets.transformer.channels import AIR, FIBRE, LOADS, OIL
from agewatch.assets.transformer.conclusion import caution_of, may_be_true, verdict_of
from agewatch.assets.transformer.gas.aspect import EVENTS as GAS_EVENTS
from agewatch.assets.transformer.habits import Baseline, Climate, Winding, added_h
from agewatch.assets.transformer.looks import JUMP_K, LOAD, NO_LOAD_PU, Input, Look
from agewatch.assets.transformer.memory import Memory, Verdict
from agewatch.assets.transformer.scene import Plate, Scene
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.suspicions import COLDEST_AIR_C, HOTTEST_AIR_C, Suspicions
from agewatch_drivers.times import HOUR_US

# A sensor that has been silent for this long has been taken out, and its doubts end with it.
_REMOVED_US = 7 * 24 * HOUR_US
_FLICKER_K = 0.5
# Less than this is weather: with a measured ambient, and without.
_LASTING_K, _LASTING_UNMEASURED_K = 5.0, 9.0

_UNHEEDED = {*taps.EVENTS, *GAS_EVENTS}
"""Work that does not change how warm the unit runs."""


class Inspection:
    def __init__(
        self,
        settings: TransformerSettings,
        plates: Sequence[Plate],
        rate: Callable[[float], float],
        memory: Memory,
        logbook: Logbook,
    ) -> None:
        self.memory = memory = memory.copy()
        self.docket = Docket(memory.doubts, logbook)
        self._settings = settings
        self._plates = plates
        self._rate = rate
        self._logbook = logbook
        self._modelled = settings.has_thermal_model
        self._suspect = Suspicions(self.docket, memory, settings)
        self._concluded: Scene | None = None

    def look(self, look: Look, aged_h: float, observed_h: float, load_channel: str) -> Verdict:
        """`aged_h` and `observed_h` are those since the last look, if every reading is believed."""
        memory = self.memory
        scene = Scene(look, self._plates[look.stage], memory.winding.factor)
        step_h = (look.time_us - memory.looked_us) / HOUR_US if memory.looked_us else 0.0
        step_h = step_h if step_h < 2 else 2.0
        if load_channel and load_channel != self._suspect.load_channel:
            # Until a load has come, its channel could only be guessed.
            self.docket.end(self._suspect.load_channel, checks.LOAD_MISSING, look.time_us)
            self._suspect.load_channel = load_channel
        memory.first_look_us = memory.first_look_us or look.time_us
        if self._logbook.events or self._logbook.confirmed:
            self._heed_logbook(look.time_us)
        was_plain = memory.air_c == memory.air_c and not self.docket.open
        has_thermometer = bool(look.oil.last.time_us or look.fibre.last.time_us)
        self._note_stillness(look.time_us, AIR, look.air)
        self._note_stillness(look.time_us, LOAD, look.load)
        self._set_air(scene, step_h)
        if self.docket.open:
            scene.may_be_true = may_be_true(self.docket, memory, look.time_us)
            self._charge(scene, aged_h, observed_h)
        if has_thermometer:
            self._check_thermometers(scene)
        self._suspect.load(scene)
        self._learn_load_and_air(scene, step_h)
        if has_thermometer:
            self._learn_heat(scene, step_h)
        memory.looked_us = look.time_us
        if was_plain and scene.air_is_measured and not (has_thermometer or self.docket.open):
            # With only a sound load and a sound ambient, one conclusion is like the last.
            return memory.verdict
        if self.docket.open:
            scene.may_be_true = may_be_true(self.docket, memory, look.time_us)
        memory.verdict = verdict_of(scene, self.docket, memory)
        self._concluded = scene
        if self.docket.open or memory.caution.load_is_frozen:
            self._take_caution()
        return memory.verdict

    def finish(self) -> Memory:
        """Return the memory after the last look."""
        self._take_caution()
        self.memory.doubts = self.docket.state()
        return self.memory

    def _take_caution(self) -> None:
        """While nothing is suspect, no look needs the caution of the one before, and only the last is worked out."""
        if scene := self._concluded:
            self.memory.caution = caution_of(scene, self.docket, self.memory, self._settings.default_ambient_c)
            self._concluded = None

    def _heed_logbook(self, time_us: int) -> None:
        """After work on the unit, or once someone has confirmed what looked wrong, its past is no guide any more."""
        memory, logbook = self.memory, self._logbook
        anew = any(memory.looked_us < at_us <= time_us for name, at_us, _ in logbook.events if name not in _UNHEEDED)
        for span in logbook.confirmed:
            anew |= memory.looked_us < span.since_us <= time_us and span.until_us - span.since_us > 240 * HOUR_US
        if anew:
            memory.baseline, memory.climate, memory.winding, memory.excess_k = Baseline(), Climate(), Winding(), 0.0
            for channel in (OIL, FIBRE):
                for check in (checks.DRIFT_DOWN, checks.DRIFT_UP):
                    self.docket.end(channel, check, time_us)

    def _note_stillness(
        self, time_us: int, channel: str, reading: Input, driver: float = math.nan, basis: int = 0
    ) -> None:
        memory, (value, last, before) = self.memory, reading
        if value != value:
            for known in (memory.stillness, memory.rest):
                if channel in known:
                    known[channel].miss(last)
            return
        if channel not in memory.stillness:
            memory.stillness[channel] = Stillness()
        memory.stillness[channel].see(last, time_us, driver, basis)
        if channel in (OIL, FIBRE):
            rest = memory.rest.get(channel) or memory.rest.setdefault(channel, Stillness())
            rests = abs(value - rest.value) <= _FLICKER_K
            rest.see(Last(last.time_us, rest.value, rest.changed_us) if rests else last, time_us, driver, basis)
        # A thermometer's first reading counts as a jump, since it may have been in the wrong unit all along.
        change_k = abs(value - before.value) if before else 0.0
        if change_k > JUMP_K if channel == AIR else not change_k <= 3 * JUMP_K:
            memory.jumped_us[channel] = time_us

    def _set_air(self, scene: Scene, step_h: float) -> None:
        look, memory = scene.look, self.memory
        if memory.baseline.is_known and look.rise_k == look.rise_k:
            scene.own_k = memory.baseline.at(look.rise_k)
        scene.air_is_measured = look.air.value == look.air.value and self._suspect.is_moving(AIR, look.time_us)
        if not scene.air_is_measured:
            usual_c = memory.climate.at(look.time_us) if memory.climate.hours else self._settings.default_ambient_c
            scene.air_is_measured = self._suspect.ambient(scene, usual_c)
            scene.air_c = usual_c
        if not scene.air_is_measured:
            memory.air_c = math.nan
        elif memory.air_c != memory.air_c or step_h >= 2:
            memory.air_c = scene.air_c = look.air.value
        else:
            memory.air_c += (look.air.value - memory.air_c) * -math.expm1(-step_h / (scene.plate.oil_tau_h + 0.5))
            scene.air_c = memory.air_c
        if memory.excess_k > (_LASTING_K if scene.air_is_measured else _LASTING_UNMEASURED_K):
            scene.lasting_k = memory.excess_k
        if not scene.air_is_measured and self.docket.stands(AIR, checks.DEAD_AIR):
            scene.shift_k = scene.expected_oil_c - look.model_c

    def _check_thermometers(self, scene: Scene) -> None:
        look, suspect = scene.look, self._suspect
        firm = scene.air_is_measured and not (self.docket.open and suspect.load_is_frozen())
        expected_c = scene.expected_oil_c if self._modelled else math.nan
        driver_c = look.rise_k + (scene.air_c if scene.air_is_measured else 0)
        self._note_stillness(look.time_us, OIL, look.oil, driver_c, int(scene.air_is_measured))
        if scene.oil_c == scene.oil_c:
            suspect.thermometer(scene, OIL, expected_c, firm=firm)
            suspect.against_load(scene, OIL, scene.oil_c, look.rise_k)
            if self.docket.open and suspect.set_aside_by(OIL):
                scene.oil_c, scene.shift_k = math.nan, scene.stand_in_c - look.model_c
        if scene.fibre_c != scene.fibre_c:
            if look.fibre.last.time_us:
                self._note_stillness(look.time_us, FIBRE, look.fibre)
            return
        has_oil = scene.oil_c == scene.oil_c
        expected_c = scene.hot_spot_without(FIBRE) if look.rise_k == look.rise_k else math.nan
        swinging_c = expected_c if has_oil or scene.air_is_measured else look.unmeasured_c
        has_load = swinging_c == swinging_c
        basis = has_load + 2 * has_oil + 4 * (scene.air_is_measured and not has_oil)
        self._note_stillness(look.time_us, FIBRE, look.fibre, swinging_c if has_load else scene.oil_c, basis)
        if has_oil:
            suspect.fibre_against_oil(scene)
        suspect.thermometer(scene, FIBRE, expected_c, firm=firm or has_oil)
        if not has_oil or self.docket.stands(FIBRE, checks.DETACHED):
            suspect.against_load(scene, FIBRE, scene.fibre_c, look.rise_k + look.gradient_k)
        if suspect.set_aside_by(FIBRE):
            scene.fibre_c, scene.shift_k = math.nan, scene.stand_in_c - look.model_c

    def _charge(self, now: Scene, believed_h: float, observed_h: float) -> None:
        """Charge the time since the last look to each open doubt, under the verdict that held for it."""
        memory, rate, scene = self.memory, self._rate, Scene(now.look, now.plate, now.gradient_factor)
        scene.air_c, scene.air_is_measured, scene.own_k = now.air_c, now.air_is_measured, now.own_k
        scene.lasting_k, scene.may_be_true, verdict = now.lasting_k, now.may_be_true, memory.verdict
        scene.oil_c = math.nan if verdict.oil_aside else scene.oil_c
        scene.fibre_c = math.nan if verdict.fibre_aside else scene.fibre_c
        is_believed = not (verdict.oil_aside or verdict.fibre_aside) and verdict.air_c != verdict.air_c
        scene.shift_k = 0.0 if is_believed else scene.expected_oil_c + verdict.lasting_k - scene.look.model_c
        for doubt in list(self.docket.open.values()):
            reading = now.look.input(doubt.channel)
            if reading.value != reading.value and doubt.check != checks.LOAD_MISSING.name:
                if now.look.time_us - reading.last.time_us > _REMOVED_US:
                    self.docket.end(doubt.channel, checks.BY_NAME[doubt.check], reading.last.time_us)
                continue
            used_c, low_c, high_c = scene.explain(doubt.channel, doubt.check, doubt.values, memory.peak_pu)
            if math.isnan(used_c + low_c + high_c) or low_c == high_c:
                continue
            used_h, shift_h = observed_h * rate(used_c), 0.0
            if checks.BY_NAME[doubt.check].impossible:
                shift_h = used_h - (believed_h if is_believed or doubt.upheld else observed_h * rate(scene.hot_spot_c))
            elif is_believed:
                used_h = believed_h
            low_h, high_h = used_h - observed_h * rate(low_c), observed_h * rate(high_c) - used_h
            self.docket.charge(doubt, Stake(shift_h, max(low_h, 0.0), max(high_h, 0.0)))

    def _learn_load_and_air(self, scene: Scene, step_h: float) -> None:
        look, memory = scene.look, self.memory
        load_pu, time_us = look.load.value, look.time_us
        if load_pu == load_pu and not memory.stillness[LOAD].still_h:
            memory.peak_pu = max(load_pu, memory.peak_pu * (1 - step_h / 2000))
        if self.docket.open and (frozen := self.docket.open.get((self._suspect.load_channel, checks.STILL.name))):
            memory.frozen_load_h += self._newly_frozen_h(frozen.upheld, frozen.since_us, time_us)
        if scene.air_is_measured:
            memory.climate.learn(time_us, look.air.value, max(step_h, 0.01), measured=True)
        elif any(
            doubt.upheld and doubt.since_us - memory.first_look_us < 24 * HOUR_US
            for doubt in self.docket.open.values()
            if doubt.channel == (OIL if look.oil.last.time_us else FIBRE if look.fibre.last.time_us else AIR)
        ):
            # All that was learned of the air came from a sensor that was wrong from the start.
            memory.climate = Climate()

    def _learn_heat(self, scene: Scene, step_h: float) -> None:
        look, memory = scene.look, self.memory
        load_pu, time_us = look.load.value, look.time_us
        measured_c = scene.oil_c if scene.oil_c == scene.oil_c else scene.fibre_c - look.gradient_k
        over_k = measured_c - scene.air_c if scene.air_is_measured else math.nan
        is_cold = load_pu < NO_LOAD_PU and (over_k < 0.4 * scene.plate.rise_at(0) or memory.cold_since_us > 0)
        is_cold = is_cold and not over_k > 0.7 * scene.plate.rise_at(0)
        memory.cold_since_us = (memory.cold_since_us or time_us) if is_cold else 0
        is_warm = measured_c - look.model_c > 1 or scene.hot_spot_without() - look.model_c - look.gradient_k > 1
        memory.warm_since_us = (memory.warm_since_us or time_us) if is_warm else 0
        step_h = max(step_h, 0.01)
        if scene.fibre_c > scene.oil_c and look.gradient_k > 3 and not self.docket.count():
            memory.winding.learn(scene.fibre_c - scene.oil_c, look.gradient_k, step_h)
        if (misfit_k := scene.oil_c - look.model_c) == misfit_k and not is_cold:
            hours, total, squares = memory.misfit
            memory.misfit = added_h(hours, step_h), total + step_h * misfit_k, squares + step_h * misfit_k**2
        thermometer = OIL if scene.oil_c == scene.oil_c else FIBRE
        suspects = self._suspect_channels() if self.docket.open else frozenset()
        trusted = measured_c - look.rise_k == measured_c - look.rise_k and suspects.isdisjoint((OIL, thermometer))
        if trusted and (memory.baseline.is_known or memory.climate.is_known):
            memory.excess_k += (measured_c - scene.expected_oil_c - memory.excess_k) * step_h / 24
        # Heat that comes of no load or a wrong one says nothing of the unit or the air.
        telling = trusted and load_pu >= NO_LOAD_PU and suspects.isdisjoint(LOADS)
        if telling and scene.air_is_measured:
            if memory.baseline.is_known:
                memory.baseline.follow(look.rise_k, over_k - look.rise_k, step_h)
            memory.baseline.learn(look.rise_k, over_k - look.rise_k, step_h)
        elif telling:
            implied_c = min(max(measured_c - look.rise_k - scene.own_k, COLDEST_AIR_C), HOTTEST_AIR_C)
            memory.climate.learn(time_us, implied_c, step_h, measured=False)

    def _suspect_channels(self) -> frozenset[str]:
        """Return the channels from which nothing may be learned. A drift is told by what is learned, so it is none."""
        return frozenset(
            doubt.channel
            for doubt in self.docket.open.values()
            if doubt.check not in (checks.DRIFT_DOWN.name, checks.DRIFT_UP.name)
            and (doubt.upheld or doubt.suspect_us or doubt.check == checks.FAHRENHEIT.name)
        )

    def _newly_frozen_h(self, upheld: bool, since_us: int, time_us: int) -> float:
        counted_us = self.memory.looked_us if self.memory.caution.load_is_frozen else since_us
        return (time_us - counted_us) / HOUR_US if upheld else 0.0
