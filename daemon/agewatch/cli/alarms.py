"""`agewatch alarms`, and the commands that work them."""

from typing import Annotated

import typer

from agewatch.alarms import working
from agewatch.alarms.live import alarms_table
from agewatch.assets.display import Table, spell_second
from agewatch.cli.options import DEFAULT_SITE, ByOption, JsonOption, NoteOption, SiteOption, time_option, who
from agewatch.cli.printing import print_json, print_tables
from agewatch.ledger import logbook
from agewatch.outputs.services import Delivery, Message
from agewatch.outputs.targets import in_background
from agewatch.site.loading import load_site
from agewatch.status import open_settled
from agewatch.store.entries import Entry
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.settings import parse_duration
from agewatch_drivers.times import length_us, now_us, to_iso

app = typer.Typer()
commands = typer.Typer(invoke_without_command=True)
app.add_typer(commands, name="alarms")

Id = Annotated[str, typer.Argument(metavar="ID", help="The alarm, such as t1/hot_spot.")]


@commands.callback()
def show(
    context: typer.Context,
    config: SiteOption = DEFAULT_SITE,
    asset: Annotated[str | None, typer.Option(metavar="ID", help="Only this asset's alarms.")] = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help="Show the history from this time on.")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Show the history before this time.")] = None,
    as_json: JsonOption = False,
) -> None:
    """List the active alarms or their history, or acknowledge or shelve one."""
    if context.invoked_subcommand:
        context.default_map = {context.invoked_subcommand: {"config": config, "as_json": as_json}}
        return
    site = load_site(config)
    since_us = None if since is None else time_option("--since", since, site.daemon.timezone)
    until_us = None if until is None else time_option("--until", until, site.daemon.timezone)
    if since_us is not None and until_us is not None and until_us < since_us:
        raise InputError(f"--until {until}: is before --since. Swap them.")
    if since_us is not None and until_us == since_us:
        raise InputError(f"--until {until}: leaves no time after --since. For one day, give the next as --until.")
    with open_settled(site) as store:
        found = {"alarms": [alarm for alarm in working.active(store, site) if asset in (None, alarm["asset"])]}
        if since or until:
            found["history"] = working.history(store, since_us, until_us, asset)
    if asset is not None and not any(found.values()):
        site.asset(asset)
    if as_json:
        print_json(found)
    elif lines := found.get("history"):
        rows = [[spell_second(line["time"]), line["id"], line["level"], line["message"]] for line in lines]
        print_tables([Table("History of alarms", ["Time (UTC)", "Id", "Level", "Message"], rows)])
    elif "history" in found:
        print("No alarm changed in that time.")
    elif found["alarms"]:
        print_tables([alarms_table(found["alarms"], with_ids=True)])
    else:
        print("No alarm is active.")


@commands.command()
def ack(
    alarm: Id,
    config: SiteOption = DEFAULT_SITE,
    by: ByOption = None,
    note: NoteOption = "",
    as_json: JsonOption = False,
) -> None:
    """Say that you have seen an alarm. That holds until its level rises."""
    site = load_site(config)
    with open_settled(site) as store:
        _print(working.acknowledge(store, site, alarm, who(by), note), as_json)


@commands.command()
def shelve(
    alarm: Id,
    length: Annotated[str, typer.Option("--for", metavar="LENGTH", help="How long, such as 8h or 7d.")],
    reason: NoteOption = "",
    config: SiteOption = DEFAULT_SITE,
    by: ByOption = None,
    as_json: JsonOption = False,
) -> None:
    """Have an alarm notify nobody for a time, for a reason. It stays in the status."""
    try:
        for_us = length_us(parse_duration(length))
    except ValueError as error:
        raise InputError(f"--for: {error}") from None
    if not reason.strip():
        raise InputError('--reason: is missing. Say why, as in --reason "new probe on order".')
    site = load_site(config)
    with open_settled(site) as store:
        _print(working.shelve(store, site, alarm, for_us, who(by), reason), as_json)


@commands.command()
def unshelve(
    alarm: Id,
    config: SiteOption = DEFAULT_SITE,
    by: ByOption = None,
    note: NoteOption = "",
    as_json: JsonOption = False,
) -> None:
    """End a shelf early. An alarm that is still active is told again."""
    site = load_site(config)
    with open_settled(site) as store:
        _print(working.unshelve(store, site, alarm, who(by), note), as_json)


@commands.command("test")
def send_test(
    target: Annotated[str | None, typer.Argument(metavar="[TARGET]", help="This target alone.")] = None,
    config: SiteOption = DEFAULT_SITE,
    by: ByOption = None,
    as_json: JsonOption = False,
) -> None:
    """Send a test message to each target of alarms.notify, whatever its least level."""
    site = load_site(config)
    targets = site.extensions["alarms"].settings.notify
    if not targets:
        raise InputError(f"{config}: has no target to test. Add a table such as [alarms.notify.ops] with a url.")
    if target is not None and target not in targets:
        raise InputError(f"{target} is not a target of [alarms.notify]. {suggest(target, targets)}")
    body = f"{who(by)} sent this to test agewatch's notifications. It is not an alarm."
    message = Message(f"Test: {site.daemon.site}", body, None, f"{site.daemon.site}/test/{now_us()}")
    sending = {name: in_background(Delivery(targets[name], message)) for name in targets if target in (None, name)}
    problems = {name: failure.problem if (failure := one.result()) else None for name, one in sending.items()}
    if as_json:
        print_json({"targets": [{"name": name, "problem": problem} for name, problem in problems.items()]})
    else:
        rows = [[name, f"failed: {problem}" if problem else "sent"] for name, problem in problems.items()]
        print_tables([Table("", ["Target", "Test message"], rows)])
    if any(problems.values()):
        raise typer.Exit(1)


def _print(entry: Entry, as_json: bool) -> None:
    if as_json:
        print_json({"entry": entry.id, **logbook.described(entry)})
    else:
        until = f" until {spell_second(to_iso(entry.until_us))} UTC" if entry.until_us else ""
        done = f"{entry.kind}d {entry.details['alarm']}{until}"
        print(f"Entry {entry.id}: {done}. To take it back: agewatch logbook undo {entry.id}")
