"""`agewatch init` and `agewatch check`."""

from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from agewatch.assets import past
from agewatch.cli.options import DEFAULT_SITE, JsonOption, SiteOption
from agewatch.cli.printing import print_json
from agewatch.site.loading import load_site
from agewatch_drivers.errors import InputError
from agewatch_drivers.times import now_us

app = typer.Typer()


@app.command()
def init(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="Where to write it.")] = None,
    config: SiteOption = DEFAULT_SITE,
) -> None:
    """Write a commented site file to start from."""
    path = file or config
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as output:
            output.write(resources.files("agewatch.site").joinpath("template.toml").read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Name another file.") from None
    print(f"Wrote {path}. Edit it, then: agewatch check -c {path}")


@app.command()
def check(config: SiteOption = DEFAULT_SITE, as_json: JsonOption = False) -> None:
    """Validate a site file without connecting to anything."""
    site = load_site(config)
    assets = {name: model.settings.kind for name, model in site.assets.items()}
    sources = [source.label for source in site.sources]
    influxdb = site.influxdb and f"{site.influxdb.url} ({site.influxdb.destination})"
    cautions = [
        f"sources[{index}].{key} {caution}"
        for index, source in enumerate(site.sources)
        for key, caution in source.cautions()
    ]
    cautions += [
        f"assets.{name}.{past.NEW_DESPITE_DATE}"
        for name, model in site.assets.items()
        if past.is_new_despite_date(model.settings, now_us())
    ]
    if as_json:
        found = {"site": site.daemon.site, "assets": assets, "sources": sources, "influxdb": influxdb}
        print_json(found | {"cautions": cautions})
        return
    print(f"{config} is valid.")
    print("  Assets:  ", ", ".join(f"{name} ({kind})" for name, kind in assets.items()))
    print("  Sources: ", ", ".join(sources) or "none; readings come by import only")
    print("  InfluxDB:", influxdb or "none")
    print("  Data:    ", site.daemon.data_dir)
    for caution in cautions:
        print("  Caution: ", caution)
