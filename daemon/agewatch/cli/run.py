"""`agewatch run`."""

import asyncio

import typer

from agewatch import logs
from agewatch.cli.options import DEFAULT_SITE, SiteOption
from agewatch.service.daemon import run_daemon
from agewatch.site.loading import load_site

app = typer.Typer()


@app.command()
def run(config: SiteOption = DEFAULT_SITE) -> None:
    """Run the daemon. SIGHUP reloads the site file, and SIGTERM ends it."""
    site = load_site(config)
    logs.configure(site.daemon.log_level)
    asyncio.run(run_daemon(site))
