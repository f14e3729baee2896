"""Reading a site file and the environment that overrides it. Every error names the key and the mend."""

import contextlib
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError, create_model
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict

from agewatch.assets import all_kinds, model_class
from agewatch.assets.model import Era, Model, through_eras
from agewatch.site.changes import versions
from agewatch.site.extensions import ALWAYS, SiteExtension, all_extensions
from agewatch.site.fleet import Fleet, FleetSettings
from agewatch.site.model import AMBIENT, Site
from agewatch.site.settings import DaemonSettings, HttpSettings, InfluxSettings, check_name
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.plugins import load_class
from agewatch_drivers.registry import source_class
from agewatch_drivers.settings import SettingError
from agewatch_drivers.source import Source
from agewatch_drivers.text import decode_file

T = TypeVar("T", bound=BaseModel)

_TABLES = ("daemon", "http", "influxdb", "sources", "fleet", "assets")
_PREFIX = "AGEWATCH_"
_TOML_MENDS = (
    (r"[“”‘’]", "Text needs straight quotes, and numbers a point."),
    (r"^\s*```", "Remove the lines of ``` around it."),
    (r"[\xa0\u2000-\u200b\u202f\u3000\ufeff]", "The line has an unusual or invisible space; type it again."),
    (r'"[^"]*\\', "Put a Windows path in single quotes."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in small letters."),
)


class _Environment(BaseSettings):
    """`AGEWATCH_INFLUXDB__TOKEN` and the like, as nested tables of text."""

    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_nested_delimiter="__")


class _AsText(EnvSettingsSource):
    """Leaves every value as text: a password may happen to look like JSON."""

    def decode_complex_value(self, field_name: str, field: FieldInfo, value: Any) -> Any:
        return value


def load_site(path: Path) -> Site:
    if not path.exists():
        raise InputError(f"{path}: no such file. Name the site file with -c, or write one with: agewatch init")
    text, certain = decode_file(path)
    try:
        document = tomllib.loads(text.lstrip("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not TOML: {error}. {_toml_mend(text, error)}") from None
    try:
        if not certain:
            _check_ascii(document, "")
        _override(document, _environment())
        return build_site(document, path)
    except SettingError as error:
        raise InputError(f"{path}: {error.key} {error}") from None


def _toml_mend(text: str, error: Exception) -> str:
    """Say what is most likely wrong with the line that an error names. The line is left out: it may hold a secret."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    return next((mend for sign, mend in _TOML_MENDS if re.search(sign, line)), _TOML_MENDS[0][1])


def _check_ascii(value: object, key: str) -> None:
    """An inferred code page will do for comments and display names, but not for a path or a password."""
    if isinstance(value, dict):
        for name, item in value.items():
            _check_ascii(name, f"{key}.{name}")
            _check_ascii(item, f"{key}.{name}")
    elif isinstance(value, list):
        for index, item in enumerate(value):
            _check_ascii(item, f"{key}[{index}]")
    elif isinstance(value, str) and not value.isascii():
        if re.fullmatch(r"\.assets\.[^.]+\.name", key) and "\ufffd" not in value:
            return
        raise SettingError(
            key[1:], "has letters that are not ASCII, in a file that is not all UTF-8. Save it as UTF-8."
        )


def build_site(document: dict[str, Any], path: Path) -> Site:
    """Check a parsed site file, raising SettingError, or InputError for a fault in the fleet's sheet."""
    for key in document:
        if key not in _table_names():
            raise SettingError(key, f"is not a table of the site file. {suggest(key, _table_names())}")
    folder = path.absolute().parent
    site = Site(
        path,
        parse(DaemonSettings, document.get("daemon", {}), "daemon", folder),
        parse(HttpSettings, document.get("http", {}), "http", folder),
        parse(InfluxSettings, document["influxdb"], "influxdb", folder) if "influxdb" in document else None,
        _sources(document.get("sources", []), folder),
        _fleet(document, folder) if "fleet" in document else _assets(document.get("assets"), folder),
    )
    _check_sources(site)
    for key, place in all_extensions().items():
        if key in document or key in ALWAYS:
            extension = load_class(place, SiteExtension, key)
            settings = parse(extension.settings_type, document.get(key, {}), key, folder)
            with _below(key):
                site.extensions[key] = extension(settings, site)
    return site


def _table_names() -> list[str]:
    return [*_TABLES, *all_extensions()]


def parse(settings_type: type[T], table: object, key: str, folder: Path) -> T:
    if not isinstance(table, dict):
        raise SettingError(key, f"must be a table. Start it with [{key}].")
    with _below(key):
        return settings_type.model_validate(table, context={"folder": folder})


@contextlib.contextmanager
def _below(key: str) -> Iterator[None]:
    """Put the name of a table in front of the keys that errors blame."""
    try:
        yield
    except SettingError as error:
        raise SettingError(f"{key}.{error.key}", str(error)) from None
    except ValidationError as error:
        raise _explain(key, error.errors(include_input=False)[0]) from None


def _explain(key: str, details: ErrorDetails) -> SettingError:
    """Word one of pydantic's errors. The value is left out, since it may be a secret."""
    key += "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in details["loc"] if part != "[key]")
    cause = details.get("ctx", {}).get("error")
    if isinstance(cause, SettingError):
        return SettingError(f"{key}.{cause.key}", str(cause))
    if isinstance(cause, ValueError):
        problem = str(cause)
        return SettingError(key, problem if problem[:1].islower() else f"is wrong: {problem}")
    if details["type"] == "missing":
        return SettingError(key, "is missing. Add it.")
    if details["type"] in ("model_type", "dict_type"):
        return SettingError(key, "must be a table.")
    _, should, rest = details["msg"].partition(" should")
    return SettingError(key, f"must{rest}." if should else f"is wrong: {details['msg']}.")


def _sources(tables: object, folder: Path) -> list[Source]:
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise SettingError("sources", "must be a list of tables. Start each with [[sources]].")
    sources = []
    for index, table in enumerate(tables):
        with _below(f"sources[{index}]"):
            settings_type = source_class(table)
        sources.append(parse(settings_type, table, f"sources[{index}]", folder))
    return sources


def _fleet(document: dict[str, Any], folder: Path) -> dict[str, Model[Any, Any]]:
    if not isinstance(own_tables := document.get("assets", {}), dict):
        raise SettingError("assets", "must be a table. Give each asset its own, such as [assets.t1].")
    fleet = Fleet(parse(FleetSettings, document["fleet"], "fleet", folder), own_tables)
    try:
        return _assets(fleet.tables(), folder)
    except SettingError as error:
        raise fleet.blame(error) from None


def _assets(tables: object, folder: Path) -> dict[str, Model[Any, Any]]:
    if not tables or not isinstance(tables, dict):
        raise SettingError("assets", 'is missing. Add a table such as [assets.t1] with kind = "transformer".')
    models = {}
    for name, table in tables.items():
        key = f"assets.{name}"
        try:
            check_name(name)
        except ValueError as error:
            raise SettingError(f"assets.{name!r}", str(error)) from None
        if not isinstance(table, dict):
            raise SettingError(key, "must be a table. Give each asset its own, such as [assets.t1].")
        kind = str(table.get("kind", "")).strip().lower()
        if kind not in all_kinds():
            problem = f"cannot be {kind!r}." if kind else "is missing."
            raise SettingError(f"{key}.kind", f"{problem} {suggest(kind, all_kinds())}")
        with _below(key):
            model_type = model_class(kind)
            found = list(versions(table | {"kind": kind}))
        eras = []
        for version in found:
            settings = parse(model_type.settings_type, version.table, key + version.key, folder)
            with _below(key + version.key):
                eras.append(Era(version.since_us, model_type(settings), version.is_new_unit))
        models[name] = through_eras(eras) if len(eras) > 1 else eras[0].model
    for name in models:
        _check_ambient_source(name, models)
    _check_groups(models)
    return models


def _check_groups(models: dict[str, Model[Any, Any]]) -> None:
    """A group that is spelt in two ways would be reported in halves, each of which looks whole."""
    first: dict[str, tuple[str, str]] = {}
    for name, model in models.items():
        group = (model.settings.group or "").strip()
        other, spelling = first.setdefault("".join(group.casefold().split()), (name, group))
        if group != spelling:
            raise SettingError(f"assets.{name}.group", f"is {group!r}, but {spelling!r} for {other}. Spell them alike.")


def _check_ambient_source(name: str, models: dict[str, Model[Any, Any]]) -> None:
    model, key = models[name], f"assets.{name}.ambient_from"
    source = model.settings.ambient_from
    if any(era.model.settings.ambient_from != source for era in model.eras):
        raise SettingError(key, "cannot change from a date. Set it in the asset's own table.")
    if source is None or source == name:
        return
    if source not in models:
        raise SettingError(key, f"names {source}, which is not an asset. {suggest(source, models)}")
    if AMBIENT not in models[source].channels:
        raise SettingError(key, f"names {source}, which has no {AMBIENT}. Name a transformer.")
    if (further := models[source].settings.ambient_from) not in (None, source):
        raise SettingError(key, f"names {source}, which has no sensor of its own. Name {further}.")


def _check_sources(site: Site) -> None:
    claims: dict[str, int] = {}
    for index, source in enumerate(site.sources):
        claim = source.claim(site.daemon.site)
        if claims.setdefault(claim, index) != index:
            raise SettingError(f"sources[{index}]", f"and sources[{claims[claim]}] both use {claim}. Change one.")
        for key, asset, channel in source.targets():
            key = f"sources[{index}].{key}"
            if asset not in site.assets:
                raise SettingError(key, f"names {asset}, which is not an asset. {suggest(asset, site.assets)}")
            if channel == AMBIENT and asset in site.ambient_sources:
                raise SettingError(key, f"names {channel}, which {asset} takes from its ambient_from. Keep one.")
            if channel is not None and channel not in site.assets[asset].channels:
                raise SettingError(key, f"names {channel}, which {site.assets[asset].why_not(channel)}")
        for key, channel in source.loose_channels():
            if not any(channel in model.channels for model in site.assets.values()):
                hint = suggest(channel, {name for model in site.assets.values() for name in model.channels})
                raise SettingError(f"sources[{index}].{key}", f"names {channel}, which no asset has. {hint}")


def _environment() -> dict[str, Any]:
    for name in os.environ:
        table, nested, _ = name.removeprefix(_PREFIX).lower().partition("__")
        if name.startswith(_PREFIX) and bool(nested) != (table in _table_names()):
            hint = suggest(table, _table_names()) if nested else f"Add one, as in {name}__<KEY>."
            raise SettingError(name, f"in the environment names no {'table' if nested else 'key'}. {hint}")
    tables: dict[str, Any] = {name: (dict[str, Any], {}) for name in _table_names()}
    return _AsText(create_model("Environment", __base__=_Environment, **tables))()


def _override(table: Any, changes: dict[str, Any]) -> None:
    """Apply the environment, whose names have lost their letter case. A list's items go by their number."""
    for name, change in changes.items():
        key: str | int
        if isinstance(table, list):
            if not name.isdigit() or (key := int(name)) >= len(table):
                raise SettingError(f"{_PREFIX}*__{name.upper()}", "in the environment is not an item of its list.")
        else:
            key = next((key for key in table if key.lower() == name), name)
            table.setdefault(key, {})
        if isinstance(change, dict) and isinstance(table[key], dict | list):
            _override(table[key], change)
        else:
            table[key] = change
