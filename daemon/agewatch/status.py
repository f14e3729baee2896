"""The site's status, as `status --json` and `GET /api/status` give it."""

import contextlib
from collections import Counter
from collections.abc import Container
from typing import Any

import msgspec

from agewatch.assets.display import Table
from agewatch.assets.model import Report
from agewatch.ledger import faults, present
from agewatch.ledger.faults import AssetFault, Faults
from agewatch.ledger.keeper import Ledger
from agewatch.ledger.replay import AnyModel, Progress, head, is_current, model_fault, report
from agewatch.site.model import Site
from agewatch.store import blocks, checkpoints, cursors, entries, inbox, quarantine
from agewatch.store.blocks import Asset
from agewatch.store.database import Store, StoreUnavailableError
from agewatch.store.lock import daemon_running
from agewatch.store.schema import BEGINNING_US
from agewatch_drivers.readings import Reason
from agewatch_drivers.times import to_iso

Status = dict[str, Any]

HEALTH_MEMO = "health"


def destination(site: Site) -> bytes:
    """Describe where points go. The cursors are good for this destination only."""
    influx = site.influxdb
    where = influx and (influx.url, influx.org, influx.destination, influx.retention_policy)
    return msgspec.json.encode((where, site.daemon.site))


def open_settled(site: Site, *, create: bool = False) -> Store:
    """Open a site's store for a report. If no daemon is keeping it up to date, do that first."""
    store = Store(site.daemon.data_dir) if create else Store.if_present(site.daemon.data_dir)
    if not daemon_running(site.daemon.data_dir):
        # On a full disk the report can still be computed in memory.
        with contextlib.suppress(StoreUnavailableError):
            Ledger(store, site).settle()
    return store


def stored_status(store: Store, site: Site) -> Status:
    """Return the status from outside the daemon."""
    saved = store.recall(HEALTH_MEMO) if daemon_running(site.daemon.data_dir) else None
    return site_status(store, site, msgspec.json.decode(saved) if saved else None, wait=True)


def site_status(
    store: Store, site: Site, health: dict[str, Any] | None, *, wait: bool, found: Faults | None = None
) -> Status:
    """Return the status. `health` is the running daemon's, if there is one, and `found` takes the faults that it meets.

    An asset whose stored result is behind its readings is folded in memory if `wait`; otherwise it is marked.
    """
    found = found or Faults()
    with store.reading():
        stored = {asset.name: asset for asset in blocks.assets_where(store, "1")}
        refused = quarantine.counts(store)
        assets = {
            name: _asset_status(store, name, stored.get(name), model, refused.pop(name, Counter()), wait, found)
            for name, model in site.assets.items()
        }
        set_aside = sum(refused.values(), Counter[str]())
        for asset in assets.values():
            set_aside.update(asset["quarantined_by_reason"])
        status = {
            "site": site.daemon.site,
            "daemon": {"running": health is not None},
            "sources": (health or {}).get("sources", []),
            "store": (health or {}).get("store"),
            "influxdb": {
                "enabled": site.influxdb is not None,
                "caught_up": None,
                **((health or {}).get("influxdb") or {}),
            },
            "quarantined": set_aside.total(),
            "quarantined_by_reason": dict(set_aside),
            "faults": list((health or {}).get("faults", [])),
            "assets": assets,
            "alarms": [],
        }
        for fault in [*faults.stored(store), *found.listed(), *present.clock_faults(stored.values())]:
            if fault.asset is None or fault.asset in assets:
                faults.add_to_status(status, fault)
        for listed in status["faults"]:
            if listed["part"] in (faults.READINGS, faults.MODEL, faults.LOGBOOK) and listed["asset"] in assets:
                assets[listed["asset"]]["problem"] = listed["message"]
        if unowned := next((listed for listed in status["faults"] if listed["id"] == faults.READINGS), None):
            # The lost readings may be any asset's.
            for asset in assets.values():
                asset["problem"] = asset["problem"] or unowned["message"]
        unreadable = set[str]()
        if any(listed["part"] == faults.LOGBOOK for listed in status["faults"]):
            unreadable = entries.assets_with_damage(store) & assets.keys()
        for name in unreadable:
            assets[name]["problem"] = assets[name]["problem"] or faults.damaged_logbook(name).message
        if site.influxdb:
            stuck = {name for name, asset in assets.items() if asset["problem"] and not asset["up_to_date"]}
            status["influxdb"]["caught_up"] = _caught_up(store, site, stored, stuck | unreadable)
        for name, extension in site.extensions.items():
            with found.contain(f"{name} status") as failure:
                extension.add_to_status(store, status)
            if failure:
                faults.add_to_status(status, failure[0])
    return status


def narrowed(status: Status, names: Container[str]) -> Status:
    """Return the status of some assets, with their alarms and faults and those of the site as a whole."""
    own = {
        key: [item for item in status[key] if item["asset"] is None or item["asset"] in names]
        for key in ("alarms", "faults")
    }
    return status | own | {"assets": {name: found for name, found in status["assets"].items() if name in names}}


def extension_tables(site: Site, status: Status) -> dict[str, list[Table]]:
    """Return what each extension shows. One that fails shows that instead."""
    found = {}
    for name, extension in site.extensions.items():
        try:
            found[name] = extension.tables(status)
        except Exception as error:
            found[name] = [Table(name.capitalize(), [], [[faults.crashed(name, None, error).message]])]
    return found


def _asset_status(
    store: Store, name: str, asset: Asset | None, model: AnyModel, refused: Counter[str], wait: bool, found: Faults
) -> Report:
    current = asset is None or is_current(asset, model)
    saved = asset and asset.fingerprint == model.fingerprint and checkpoints.result(store, asset.id)
    figures: Report | None = None
    if (current and not saved) or (wait and not current):
        try:
            figures, current = msgspec.json.decode(msgspec.json.encode(report(model, head(store, asset, model)))), True
        except Exception as error:
            current = False
            # In the daemon, the ledger meets the same fault, and knows when it ends.
            if wait:
                failure = error if isinstance(error, AssetFault) else model_fault(name, BEGINNING_US, error)
                found.report(failure.fault, failure.__cause__)
    figures = figures or (msgspec.json.decode(saved[1]) if saved else _without_figures(model))
    set_aside = refused + Counter(figures["quarantined_by_reason"])
    settings = model.settings
    first: Report = {"kind": settings.kind, "name": settings.name, "group": settings.group}
    first |= {"up_to_date": current, "problem": None}
    return first | figures | {"quarantined": set_aside.total(), "quarantined_by_reason": dict(set_aside)}


def _without_figures(model: AnyModel) -> Report:
    """Return the status of an asset that is being recomputed. That of one with no readings would have wrong figures."""
    empty: Report = {"since": None, "as_of": None, "readings": None, "quarantined_by_reason": {}}
    empty |= dict.fromkeys(figure.key for figure in model.figures)
    with contextlib.suppress(Exception):
        empty = report(model, Progress(model.state_type()))
    blank = {key: type(value)() if isinstance(value, dict | list) else None for key, value in empty.items()}
    return blank | {"notes": ["The history is being computed."]}


def _caught_up(store: Store, site: Site, stored: dict[str, Asset], stuck: set[str]) -> bool:
    """Return whether InfluxDB has every result that can be computed."""
    watched = site.assets.keys() - stuck
    with_readings = [asset for name, asset in stored.items() if name in watched and asset.first_us is not None]
    return (
        inbox.is_empty(store)
        and all(is_current(asset, site.assets[asset.name]) for asset in with_readings)
        and not any(asset.name in watched for asset in cursors.behind(store))
        and (not with_readings or store.recall(cursors.DESTINATION_MEMO) == destination(site))
    )


def quarantine_entries(
    store: Store, limit: int, asset: str | None = None, reason: Reason | None = None
) -> list[dict[str, Any]]:
    """Return the newest things that were set aside, as JSON values. Their text comes from devices."""
    with store.reading():
        newest = quarantine.newest(store, limit, asset, reason)
    return [
        {
            "time": None if item.time_us is None else to_iso(item.time_us),
            "asset": item.asset,
            "channel": item.channel,
            "value": item.value,
            "reason": item.reason.value,
            "detail": item.detail,
            "payload": item.payload,
            "source": item.source,
            "seen": to_iso(seen_us),
        }
        for seen_us, item in newest
    ]
