"""Flipping one bit of one record, as a failing disk would, from outside agewatch."""

import contextlib
import sqlite3
import struct

TABLES = (
    *("inbox", "assets", "blocks", "checkpoints", "results", "quarantine", "quarantine_counts", "alarms"),
    *("alarm_events", "sensors", "memos", "logbook", "claims"),
)
# Keys that SQLite's own check of the file covers, and numbers that may have any value.
_LEFT_ALONE = {"id", "number", "version", "dirty_from_us", "arrival_us"}


def flipped(value, chance):
    if isinstance(value, int):
        return value ^ 1 << chance.randrange(40)
    if isinstance(value, float):
        return struct.unpack("d", flipped(struct.pack("d", value)[:6], chance) + struct.pack("d", value)[6:])[0]
    data = bytearray(value.encode() if isinstance(value, str) else value)
    data[chance.randrange(len(data))] ^= 1 << chance.randrange(7 if isinstance(value, str) else 8)
    return data.decode(errors="replace") if isinstance(value, str) else bytes(data)


def damage(folder, table, chance, where="1", column=None):
    """Damage a random column of a random row. Return the name of the asset or the alarm whose record it is, if any."""
    with contextlib.closing(sqlite3.connect(folder / "agewatch.db")) as sql, sql:
        sql.row_factory = sqlite3.Row
        row = dict(chance.choice(sql.execute(f"SELECT * FROM {table} WHERE {where}").fetchall()))
        alone = _LEFT_ALONE | ({"asset_id"} if table == "results" else set())
        column = column or chance.choice([key for key in sorted(row.keys() - alone) if row[key] not in (None, "", b"")])
        same = " AND ".join(f"{key} IS ?" for key in row)
        sql.execute(f"UPDATE {table} SET {column} = ? WHERE {same}", [flipped(row[column], chance), *row.values()])
        if "asset_id" in row:
            return sql.execute("SELECT name FROM assets WHERE id = ?", [row["asset_id"]]).fetchone()[0]
        return {"assets": row.get("name"), "logbook": row.get("asset"), "alarms": row.get("id")}.get(table)
