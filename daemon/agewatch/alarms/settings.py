"""The `[alarms]` table, and the rules that it leaves each asset with."""

from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ConfigDict, Field, model_validator

from agewatch.alarms import own
from agewatch.assets.rule import SENSOR, Rule
from agewatch.ledger.replay import AnyModel
from agewatch.outputs.mqtt import MqttSettings
from agewatch.outputs.services import TargetSettings
from agewatch.outputs.webhook import WebhookSettings
from agewatch.site.loading import parse
from agewatch.site.model import AMBIENT, Site
from agewatch.store.alarms import SILENT as SILENT
from agewatch_drivers.errors import suggest
from agewatch_drivers.settings import Delay, Duration, SettingError, Settings

_THRESHOLDS = ("warning", "critical", "hysteresis")


class RuleSettings(Settings):
    enabled: bool = True
    warning: float | None = None
    critical: float | None = None
    hysteresis: float | None = Field(None, ge=0)
    delay: Delay | None = None
    clear_delay: Delay | None = None


class SilentSettings(Settings):
    enabled: bool = True
    delay: Delay = timedelta()
    ignore: list[str] = []


class AlarmSettings(Settings):
    """Its other keys are the names of alarms, which depend on the site's assets."""

    model_config = ConfigDict(extra="allow")

    enabled: bool = True
    recent: Duration = timedelta(hours=24)
    notify_imports: bool = False
    assets: dict[str, dict[str, Any]] = {}
    mqtt: dict[str, Any] = {}
    webhook: WebhookSettings | None = None
    notify: dict[str, TargetSettings] = {}

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        return table


class Plan(NamedTuple):
    """The alarms that are on for one asset."""

    rules: dict[str, Rule]
    sensors: tuple[str, ...]
    silent_delay: timedelta


Layers = list[tuple[str, dict[str, Any]]]
"""What each table sets for one alarm, with the table's key. Later ones win."""


class Plans:
    def __init__(self, settings: AlarmSettings, site: Site) -> None:
        """Raise SettingError for a name or a threshold that does not fit the site."""
        self.settings = settings
        self.site = site
        self._plans: dict[tuple[str, AnyModel], Plan] = {}
        self._shared: dict[tuple[tuple[Rule, ...], tuple[str, ...]], Plan] = {}
        extra = settings.model_extra or {}
        if extra:
            names = {name for asset in site.assets for name in self._names(asset)} | {rule.name for rule in own.RULES}
            for name in extra.keys() - names:
                hint = suggest(name, [*sorted(names), *AlarmSettings.model_fields])
                raise SettingError(name, f"is neither a setting nor an alarm of this site's assets. {hint}")
        self._site_wide = {name: _given(name, name, table) for name, table in extra.items()}
        for asset, table in settings.assets.items():
            if asset not in site.assets:
                raise SettingError(f"assets.{asset}", f"is not an asset. {suggest(asset, site.assets)}")
            for name in table.keys() - {"enabled", *self._names(asset)}:
                hint = suggest(name, self._names(asset))
                raise SettingError(f"assets.{asset}.{name}", f"is not an alarm of this asset. {hint}")
        self.own = self._tuned(own.RULES, None)
        for asset in site.assets if extra else settings.assets:
            self._all(asset)
        self._check_ignored(None)

    def mqtt(self) -> MqttSettings | None:
        return MqttSettings.for_site(self.settings.mqtt, self.site)

    def of(self, asset: str, time_us: int | None = None) -> Plan:
        """Return an asset's alarms by the nameplate that holds at a time, or else by its latest."""
        return self._plan(asset, self.site.assets[asset].at(time_us))

    def has(self, asset: str, name: str) -> bool:
        plans = self._all(asset) if asset in self.site.assets else []
        return any(plan.sensors if name == SILENT else name in plan.rules for plan in plans)

    def ignored(self, asset: str) -> list[str]:
        """Return the channels of an asset's retired sensors, whether or not its `silent` alarm is on."""
        return list(_merged(self._layers(asset, SILENT)).get("ignore", ()))

    def _all(self, asset: str) -> list[Plan]:
        return [self._plan(asset, model) for model in self._models(asset)]

    def _models(self, asset: str) -> list[AnyModel]:
        model = self.site.assets[asset]
        return [era.model for era in model.eras] or [model]

    def _plan(self, asset: str, model: AnyModel) -> Plan:
        if (asset, model) not in self._plans:
            rules, sensors = _default_rules(model), model.all_sensors()
            if asset in self.site.ambient_sources:
                # A shared sensor that falls silent is one alarm, that of the asset which has it.
                sensors = tuple(channel for channel in sensors if channel != AMBIENT)
            # Thousands of assets of one design share one plan.
            shared = {} if asset in self.settings.assets else self._shared
            if (rules, sensors) not in shared:
                silent = SilentSettings.model_construct(**_merged(self._layers(asset, SILENT)))
                watched = tuple(channel for channel in sensors if silent.enabled and channel not in silent.ignore)
                shared[rules, sensors] = Plan(self._tuned(rules, asset), watched, silent.delay)
                self._check_ignored(asset)
            self._plans[asset, model] = shared[rules, sensors]
        return self._plans[asset, model]

    def _names(self, asset: str) -> list[str]:
        names = dict.fromkeys(rule.name for model in self._models(asset) for rule in _default_rules(model))
        return [*names] + [SILENT] * bool(self.site.assets[asset].all_sensors())

    def _layers(self, asset: str | None, name: str) -> Layers:
        layers = [(name, self._site_wide.get(name, {}))]
        table = self.settings.assets.get(asset or "", {})
        if name in table:
            key = f"assets.{asset}.{name}"
            layers.append((key, {"enabled": True} | _given(key, name, table[name])))
        whole = {key: value for key, value in table.items() if key == "enabled"}
        if not (parse(RuleSettings, whole, f"assets.{asset}", Path()).enabled and self.settings.enabled):
            layers.append(("enabled", {"enabled": False}))
        return layers

    def _tuned(self, rules: tuple[Rule, ...], asset: str | None) -> dict[str, Rule]:
        tuned = {rule.name: _tune(rule, self._layers(asset, rule.name)) for rule in rules}
        return {name: rule for name, rule in tuned.items() if rule}

    def _check_ignored(self, asset: str | None) -> None:
        """Check the list of one asset, or with None the site's."""
        assets = self.site.assets
        for key, given in self._layers(asset, SILENT)[bool(asset) :]:
            for channel in given.get("ignore", ()):
                sensors = {c for name in ([asset] if asset else assets) for c in assets[name].all_sensors()}
                if channel not in sensors:
                    hint = suggest(channel, sorted(sensors))
                    raise SettingError(f"{key}.ignore", f"names {channel}, which is not a sensor's channel. {hint}")


def _default_rules(model: AnyModel) -> tuple[Rule, ...]:
    return *model.alarm_rules(), *(rule for aspect in model.aspects for rule in aspect.alarm_rules()), SENSOR


def _given(key: str, name: str, table: object) -> dict[str, Any]:
    """Return what a table sets. `name = false` is short for `enabled = false`, and the environment gives it as text."""
    if isinstance(table, bool) or str(table).lower() in ("true", "false"):
        table = {"enabled": table}
    if not isinstance(table, dict):
        raise SettingError(key, "must be false, or a table such as { warning = 110, critical = 130 }.")
    parsed: Settings = parse(SilentSettings if name == SILENT else RuleSettings, table, key, Path())
    return {field: getattr(parsed, field) for field in parsed.model_fields_set}


def _merged(layers: Layers) -> dict[str, Any]:
    return {field: value for _, given in layers for field, value in given.items()}


def _tune(rule: Rule, layers: Layers) -> Rule | None:
    """Return a rule as the site file has it, or None if it is off."""
    changes = _merged(layers)
    enabled = changes.pop("enabled", True)
    tuned = rule._replace(**changes)
    blamed = [f"{key}.{field}" for key, given in layers for field in _THRESHOLDS if field in given]
    if blamed and rule.graded:
        raise SettingError(blamed[0], "does not apply: this alarm has no thresholds. Remove it.")
    warning, critical = tuned.warning, tuned.critical
    if blamed and warning is not None and critical is not None and (critical - warning) * (0.5 - rule.falling) < 0:
        side = "above" if rule.falling else "below"
        raise SettingError(
            blamed[-1], f"leaves the warning at {warning:g} and critical at {critical:g}. Put the warning {side} it."
        )
    return tuned if enabled else None
