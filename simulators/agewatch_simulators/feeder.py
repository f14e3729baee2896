"""The demo's network, which ties its monitored assets to customers."""

import typer

from agewatch_simulators.stage import Scene, Stage

app = typer.Typer()

# Each transformer feeds its own feeder, and an open switch joins their far ends.
NETWORK = """\
id,kind,connects,active_per_year,passive_per_year,switch_h,repair_h,customers,load_kw,asset
grid,source,,,,,,,,
north-breaker,breaker,grid,0.002,0.002,1,8,,,
north-transformer,transformer,north-breaker,0.015,,1,120,,,t1
north-line-1,line,north-transformer,0.05,,1,5,,,
north-bus-1,bus,north-line-1,,,,,,,
mill-fuse,fuse,north-bus-1,0.002,,1,1,,,
mill,load,mill-fuse,,,,,20,1500,
north-switch,disconnect,north-bus-1,0.002,,1,6,,,
north-line-2,line,north-switch,0.04,,1,5,,,
north-bus-2,bus,north-line-2,,,,,,,
hillside-fuse,fuse,north-bus-2,0.002,,1,1,,,
hillside,load,hillside-fuse,,,,,600,1100,
south-breaker,breaker,grid,0.002,0.002,1,8,,,
south-transformer,transformer,south-breaker,0.015,,1,120,,,t2
south-line,line,south-transformer,0.05,,1,5,,,
south-bus-1,bus,south-line,,,,,,,
market-fuse,fuse,south-bus-1,0.002,,1,1,,,
market,load,market-fuse,,,,,700,2100,
south-switch,disconnect,south-bus-1,0.002,,1,6,,,s1
south-cable,line,south-switch,0.02,,1,24,,,c1
south-bus-2,bus,south-cable,,,,,,,
harbour-fuse,fuse,south-bus-2,0.002,,1,1,,,
harbour,load,harbour-fuse,,,,,250,900,
tie,open_switch,north-bus-2 south-bus-2,,,2,,,,
"""


def scene(stage: Stage) -> Scene:
    (stage.folder / "network.csv").write_text(NETWORK, encoding="utf-8")
    return Scene('\n[network]\nfile = "network.csv"\n')
