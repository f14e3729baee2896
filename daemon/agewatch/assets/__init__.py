"""The kinds of asset. Each is one folder, imported only when a site uses it."""

import pkgutil
from typing import Any

from agewatch.assets.model import Model

KINDS = {
    "transformer": "agewatch.assets.transformer.model:Transformer",
    "cable": "agewatch.assets.cable.model:Cable",
    "stator": "agewatch.assets.stator.model:Stator",
    "switchgear": "agewatch.assets.switchgear.model:Switchgear",
}


def model_class(kind: str) -> type[Model[Any, Any]]:
    found: type[Model[Any, Any]] = pkgutil.resolve_name(KINDS[kind])
    return found
