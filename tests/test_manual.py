"""The manual's links lead somewhere, and its index is whole."""

import re
from pathlib import Path

from tests.harness import cli

ROOT = Path(__file__).resolve().parents[1]
INDEX = ROOT / "docs/README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def links(page):
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_and_anchor_resolves():
    broken = [
        (page, target, anchor)
        for page in [ROOT / "README.md", *PAGES]
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert not broken


def test_every_page_that_the_source_names_exists():
    named = {
        name.decode()
        for folder in ("daemon", "drivers", "simulators", "deploy", "tests")
        for file in (ROOT / folder).rglob("*")
        if "node_modules" not in file.parts and file.is_file() and file.suffix != ".pyc"
        for name in re.findall(rb"\bdocs/[\w/-]+\.md", file.read_bytes())
    }
    assert named
    assert not [name for name in named if not (ROOT / name).exists()]


def test_every_page_is_in_the_index():
    assert set(PAGES) - {target for target, _ in links(INDEX)} == {INDEX}


def test_the_page_of_commands_lists_every_command():
    helped = set(re.findall(r"^[│|] ([a-z][a-z-]+)  ", cli("--help").out, flags=re.MULTILINE))
    rows = re.findall(r"^\| (`.*?) \|", prose(ROOT / "docs/reference/commands.md"), flags=re.MULTILINE)
    assert "assess" in helped
    assert helped <= set(re.findall(r"`([a-z-]+)", " ".join(rows)))
