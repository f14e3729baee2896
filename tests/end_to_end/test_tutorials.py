"""Whoever follows a tutorial sees what its page shows."""

import pytest

from tests.tutorials import PAGES, Reader, key_lines


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_tutorials_commands_print_its_key_lines(page, tmp_path):
    shown = key_lines(page.read_text(encoding="utf-8"))
    with Reader(tmp_path) as reader:
        printed = key_lines(reader.follow(page))
    assert len(shown) >= 4
    assert printed == shown, "If the change is meant, run: python -m tests.remake_tutorials"
