"""`agewatch backup` and `agewatch restore`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from agewatch.cli.options import DEFAULT_SITE, SiteOption
from agewatch.ledger.patrol import file_check
from agewatch.site.loading import load_site
from agewatch.store import backup
from agewatch.store.database import FILE_NAME, Store
from agewatch_drivers.errors import InputError

app = typer.Typer()


@app.command("backup")
def take_backup(
    target: Annotated[str, typer.Argument(help="A new file, or a folder to put a dated one in.")],
    config: SiteOption = DEFAULT_SITE,
    force: Annotated[bool, typer.Option("--force", help="Overwrite the file if it exists.")] = False,
) -> None:
    """Copy the store, with or without a running daemon. Keep the site file with it."""
    site = load_site(config)
    folder = site.daemon.data_dir
    if not (folder / FILE_NAME).exists():
        raise InputError(f"{folder}: holds no store yet, so there is nothing to back up.")
    if (file := Path(target)).is_dir():
        file /= time.strftime("agewatch-%Y%m%dT%H%M%SZ.db", time.gmtime())
    elif str(target).endswith("/"):
        raise InputError(f"{target}: there is no such folder. Make it, or mount its disk.")
    if file.resolve().parent == folder.resolve() and file.name.startswith(FILE_NAME):
        raise InputError(f"{file}: is the store itself. Name another file.")
    if file.exists() and not force:
        raise InputError(f"{file}: already exists. Name another file, or pass --force.")
    with Store(folder) as store:
        backup.back_up(store, file, file_check(site.assets))
    print(f"Wrote {file} ({file.stat().st_size / 1e6:,.2f} MB).")


@app.command()
def restore(
    source: Annotated[Path, typer.Argument(help="A file that backup wrote.")],
    config: SiteOption = DEFAULT_SITE,
    force: Annotated[bool, typer.Option("--force", help="Move an existing store aside.")] = False,
    with_damage: Annotated[
        bool, typer.Option("--with-damage", help="Restore it even if some of its readings are damaged.")
    ] = False,
) -> None:
    """Check a backup and make it the site's store. The daemon must be stopped."""
    site = load_site(config)
    folder = site.daemon.data_dir
    aside = backup.restore(source, folder, force=force, with_damage=with_damage, check=file_check(site.assets))
    print(f"Restored {source} into {folder}." + (f" The store that was there is now in {aside}." if aside else ""))
