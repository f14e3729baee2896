"""`agewatch logbook`, and the commands that make its entries."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from agewatch.assets.display import Table, spell_second
from agewatch.cli.import_all import undo_with_parts
from agewatch.cli.options import DEFAULT_SITE, ByOption, JsonOption, NoteOption, SiteOption, time_option, who
from agewatch.cli.printing import print_json, print_tables
from agewatch.ledger import logbook
from agewatch.site.loading import load_site
from agewatch.site.model import Site
from agewatch.status import open_settled
from agewatch.store import entries
from agewatch.store.database import Store
from agewatch.store.entries import Entry
from agewatch_drivers.errors import InputError
from agewatch_drivers.times import now_us

app = typer.Typer()
commands = typer.Typer(invoke_without_command=True)
app.add_typer(commands, name="logbook")

Asset = Annotated[str, typer.Argument(metavar="ASSET", help="The asset that it is about.")]
Since = Annotated[str, typer.Option(metavar="TIME", help="From this time on.")]
Until = Annotated[str, typer.Option(metavar="TIME", help="Up to, but not including, this time.")]
Channel = Annotated[str | None, typer.Option(metavar="C", help="This channel alone.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the figures before and after, and change nothing.")]
At = Annotated[str | None, typer.Option("--at", "--since", metavar="TIME", help="When it happened; now by default.")]


@commands.callback()
def show(
    context: typer.Context,
    config: SiteOption = DEFAULT_SITE,
    asset: Annotated[str | None, typer.Option(metavar="ID", help="Only this asset's entries.")] = None,
    as_json: JsonOption = False,
) -> None:
    """List what has been imported, corrected and noted, or add to that."""
    if context.invoked_subcommand:
        # So that -c and --json may also stand before the entry's kind.
        context.default_map = {context.invoked_subcommand: {"config": config, "as_json": as_json}}
        return
    site = load_site(config)
    with Store.if_present(site.daemon.data_dir) as store:
        found = logbook.listed(store, asset)
    if asset is not None and not found:
        site.asset(asset)
    if as_json:
        print_json({"entries": found})
    elif found:
        print_tables(
            [
                Table(
                    "Logbook",
                    ["Id", "Made (UTC)", "By", "Asset", "Entry", "From", "Until", "Note"],
                    list(map(_row, found)),
                )
            ]
        )
    else:
        print("The logbook is empty.")


def _row(entry: dict[str, Any]) -> list[str]:
    what = logbook.summary(entry) + (f" (undone by {entry['undone_by']})" if entry["undone"] else "")
    made, since, until = (spell_second(entry[key] or "") for key in ("made", "since", "until"))
    return [str(entry["id"]), made, entry["by"], entry["asset"] or "", what, since, until, entry["note"]]


@dataclass
class _Command:
    """What all the commands that make an entry have in common."""

    config: Path
    by: str | None
    note: str
    dry_run: bool
    as_json: bool

    def make(
        self,
        kind: str,
        asset: str,
        since: str | None,
        until: str | None = None,
        channel: str | None = None,
        **details: object,
    ) -> None:
        site = load_site(self.config)
        zone = site.daemon.timezone
        since_us = time_option("--since", since, zone) if since else now_us()
        until_us = time_option("--until", until, zone) if until else now_us() if kind == entries.CONFIRM else None
        self.enter(site, Entry(kind, asset, who(self.by), self.note, since_us, until_us, channel, details))

    def enter(self, site: Site, draft: Entry) -> None:
        with open_settled(site, create=not self.dry_run) as store:
            is_for_site = draft.kind == entries.UNDO and not draft.asset
            effect = undo_with_parts(store, draft, dry_run=self.dry_run) if is_for_site else None
            effect = effect or logbook.enter(store, site, draft, dry_run=self.dry_run)
        entry = logbook.described(effect.entry)
        if self.as_json:
            print_json(
                {"entry": entry["id"], "dry_run": self.dry_run, **entry, "before": effect.before, "after": effect.after}
            )
            return
        if changes := logbook.changes_table(site, effect):
            print_tables([changes])
        if draft.kind in (entries.EXCLUDE, entries.CORRECT) and effect.before == effect.after:
            print(
                "No figure changes. It acts on readings by their own times, and a dump's value dates from its record."
            )
        ending = (
            "This was a dry run: nothing was changed."
            if self.dry_run
            else f"To take it back: agewatch logbook undo {entry['id']}"
        )
        print(f"Entry {entry['id']}: {logbook.summary(entry)}. {ending}")


@commands.command()
def exclude(
    asset: Asset,
    since: Since,
    until: Until,
    channel: Channel = None,
    config: SiteOption = DEFAULT_SITE,
    by: ByOption = None,
    note: NoteOption = "",
    dry_run: DryRun = False,
    as_json: JsonOption = False,
) -> None:
    """Have readings not count. They stay in the store."""
    _Command(config, by, note, dry_run, as_json).make(entries.EXCLUDE, asset, since, until, channel)


@commands.command()
def correct(
    asset: Asset,
    channel: Annotated[str, typer.Option(metavar="C", help="The channel that read wrongly.")],
    since: Since,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Up to this time; for good by default.")] = None,
    gain: Annotated[float, typer.Option(metavar="G", help="Multiplies each reading.")] = 1.0,
    offset: Annotated[float, typer.Option(metavar="O", help="Is then added.")] = 0.0,
    config: SiteOption = DEFAULT_SITE,
    by: ByOption = None,
    note: NoteOption = "",
    dry_run: DryRun = False,
    as_json: JsonOption = False,
) -> None:
    """Have readings count as gain × reading + offset."""
    command = _Command(config, by, note, dry_run, as_json)
    command.make(entries.CORRECT, asset, since, until, channel, gain=gain, offset=offset)


@commands.command()
def confirm(
    asset: Asset,
    since: Since,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Up to this time; now by default.")] = None,
    channel: Channel = None,
    config: SiteOption = DEFAULT_SITE,
    by: ByOption = None,
    note: NoteOption = "",
    dry_run: DryRun = False,
    as_json: JsonOption = False,
) -> None:
    """Say that doubted readings were true."""
    _Command(config, by, note, dry_run, as_json).make(entries.CONFIRM, asset, since, until, channel)


@commands.command()
def outage(
    asset: Asset,
    since: Since,
    until: Until,
    config: SiteOption = DEFAULT_SITE,
    by: ByOption = None,
    note: NoteOption = "",
    dry_run: DryRun = False,
    as_json: JsonOption = False,
) -> None:
    """Say that an asset was out of service, so that its silence is not charged as ageing."""
    _Command(config, by, note, dry_run, as_json).make(entries.OUTAGE, asset, since, until)


@commands.command()
def event(
    asset: Asset,
    name: Annotated[str | None, typer.Argument(metavar="[EVENT]", help="Left out, the asset's are listed.")] = None,
    at: At = None,
    part: Annotated[int | None, typer.Option("--part", "--bar", metavar="N", help="Such as a stator's bar.")] = None,
    config: SiteOption = DEFAULT_SITE,
    by: ByOption = None,
    note: NoteOption = "",
    dry_run: DryRun = False,
    as_json: JsonOption = False,
) -> None:
    """Record work that the model must heed, such as a refill, a new bar or a new meter."""
    if name is None:
        events = load_site(config).asset(asset).events
        listing = "".join(f"\n  {name}: {kind.meaning}" for name, kind in events.items())
        raise InputError(f"Name one of the events of {asset}:{listing}" if events else f"{asset} has no events.")
    details = {"event": name.strip().lower().replace("_", "-").replace(" ", "-")} | (
        {} if part is None else {"part": part}
    )
    _Command(config, by, note, dry_run, as_json).make(entries.EVENT, asset, at, None, None, **details)


@commands.command("note")
def make_note(
    asset: Asset,
    text: Annotated[str, typer.Argument(metavar="TEXT", help="What there is to say.")] = "",
    at: At = None,
    config: SiteOption = DEFAULT_SITE,
    by: ByOption = None,
    note: NoteOption = "",
    dry_run: DryRun = False,
    as_json: JsonOption = False,
) -> None:
    """Record free text. It changes no figure."""
    _Command(config, by, f"{text} {note}".strip(), dry_run, as_json).make(entries.NOTE, asset, at)


@commands.command()
def undo(
    number: Annotated[int, typer.Argument(metavar="ID", min=1, max=2**62, help="The entry to take back.")],
    config: SiteOption = DEFAULT_SITE,
    by: ByOption = None,
    note: NoteOption = "",
    dry_run: DryRun = False,
    as_json: JsonOption = False,
) -> None:
    """Take back an entry, such as an import. Undoing an undo puts the entry in force again."""
    site = load_site(config)
    with Store.if_present(site.daemon.data_dir) as store:
        draft = logbook.undoing(store, number, who(by), note)
    _Command(config, by, note, dry_run, as_json).enter(site, draft)
