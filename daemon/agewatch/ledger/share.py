"""The process that folds a share of the assets for `sharing`. It reads their names from its input, as JSON."""

import os
import sys
from pathlib import Path

import msgspec

from agewatch.ledger import collect_seldom
from agewatch.ledger.keeper import Ledger
from agewatch.site.loading import load_site
from agewatch.store.database import Store


def main(site_file: str, folder: str) -> None:
    collect_seldom()
    parent, names = os.getppid(), msgspec.json.decode(sys.stdin.buffer.read(), type=set[str])
    with Store(Path(folder)) as store:
        ledger = Ledger(store, load_site(Path(site_file)))
        while ledger.fold(names).more and os.getppid() == parent:
            pass


if __name__ == "__main__":
    main(*sys.argv[1:])
