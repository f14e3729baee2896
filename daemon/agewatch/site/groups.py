"""The groups that assets are listed and totalled under."""

from collections.abc import Collection

from agewatch.site.model import Site
from agewatch_drivers.errors import InputError, suggest


def in_groups(site: Site, groups: Collection[str]) -> set[str]:
    """Return the ids of the assets in the groups that a user has named."""
    group_of = {name: (model.settings.group or "").strip() for name, model in site.assets.items()}
    known, wanted = sorted(set(group_of.values()) - {""}), [group.strip() for group in groups]
    for group in wanted:
        if group not in known:
            mend = suggest(group, known) if known else "No asset has the setting group."
            raise InputError(f"{site.path}: has no group {group}. {mend}")
    return {name for name, group in group_of.items() if group in wanted}
