"""The site's status, as `status --json` and `GET /api/status` give it."""

import contextlib
from collections import Counter
from typing import Any

import msgspec

from agewatch.assets.model import Report
from agewatch.ledger.keeper import Ledger
from agewatch.ledger.replay import AnyModel, head, is_current, report
from agewatch.site.model import Site
from agewatch.store import blocks, checkpoints, cursors, inbox, quarantine
from agewatch.store.blocks import Asset
from agewatch.store.database import Store, StoreUnavailableError
from agewatch.store.lock import daemon_running
from agewatch_drivers.readings import Reason
from agewatch_drivers.times import to_iso

Status = dict[str, Any]

HEALTH_MEMO = "health"


def destination(site: Site) -> bytes:
    """Describe where points go. The cursors are good for this destination only."""
    influx = site.influxdb
    where = influx and (influx.url, influx.org, influx.destination, influx.retention_policy)
    return msgspec.json.encode((where, site.daemon.site))


def open_settled(site: Site) -> Store:
    """Open a site's store for a report. If no daemon is keeping it up to date, do that first."""
    store = Store.if_present(site.daemon.data_dir)
    if not daemon_running(site.daemon.data_dir):
        # On a full disk the report can still be computed in memory.
        with contextlib.suppress(StoreUnavailableError):
            Ledger(store, site).settle()
    return store


def stored_status(store: Store, site: Site) -> Status:
    """Return the status from outside the daemon."""
    saved = store.recall(HEALTH_MEMO) if daemon_running(site.daemon.data_dir) else None
    return site_status(store, site, msgspec.json.decode(saved) if saved else None, wait=True)


def site_status(store: Store, site: Site, health: dict[str, Any] | None, *, wait: bool) -> Status:
    """Return the status. `health` is the running daemon's, if there is one.

    An asset whose stored result is behind its readings is folded in memory if `wait`; otherwise it is marked.
    """
    with store.reading():
        stored = {asset.name: asset for asset in blocks.assets_where(store, "1")}
        refused = quarantine.counts(store)
        assets = {
            name: _asset_status(store, stored.get(name), model, refused.pop(name, Counter()), wait)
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
                "caught_up": _caught_up(store, site, stored) if site.influxdb else None,
                **((health or {}).get("influxdb") or {}),
            },
            "quarantined": set_aside.total(),
            "quarantined_by_reason": dict(set_aside),
            "assets": assets,
        }
        for extension in site.extensions.values():
            extension.add_to_status(store, status)
    return status


def _asset_status(store: Store, asset: Asset | None, model: AnyModel, refused: Counter[str], wait: bool) -> Report:
    current = asset is None or is_current(asset, model)
    saved = asset and asset.fingerprint == model.fingerprint and checkpoints.result(store, asset.id)
    found: Report
    if saved and (current or not wait):
        found = msgspec.json.decode(saved[1])
    elif current or wait:
        found = msgspec.json.decode(msgspec.json.encode(report(model, head(store, asset, model))))
    else:
        # Being recomputed: the figures of an asset with no readings would be wrong ones.
        empty = report(model, head(store, None, model))
        found = {key: type(value)() if isinstance(value, dict | list) else None for key, value in empty.items()}
        found["notes"] = ["The history is being computed."]
    set_aside = refused + Counter(found["quarantined_by_reason"])
    first = {"kind": model.settings.kind, "name": model.settings.name, "up_to_date": current or wait}
    return first | found | {"quarantined": set_aside.total(), "quarantined_by_reason": dict(set_aside)}


def _caught_up(store: Store, site: Site, stored: dict[str, Asset]) -> bool:
    with_readings = [asset for name, asset in stored.items() if name in site.assets and asset.first_us is not None]
    return (
        inbox.is_empty(store)
        and all(is_current(asset, site.assets[asset.name]) for asset in with_readings)
        and not any(asset.name in site.assets for asset in cursors.behind(store))
        and (not with_readings or store.recall(cursors.DESTINATION_MEMO) == destination(site))
    )


def quarantine_entries(
    store: Store, limit: int, asset: str | None = None, reason: Reason | None = None
) -> list[dict[str, Any]]:
    """Return the newest things that were set aside, as JSON values. Their text comes from devices."""
    with store.reading():
        entries = quarantine.newest(store, limit, asset, reason)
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
        for seen_us, item in entries
    ]
