"""Rewrite the tutorials' output and pictures, and docs/overview.png: `python -m tests.remake_tutorials`."""

import contextlib
import io
import json
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from agewatch_simulators.servers import free_port, open_local
from tests.end_to_end.conftest import OFFLINE
from tests.harness import ROOT, wait_for
from tests.tutorials import PAGES, Reader, key_lines

# The demo's devices play their histories at their own pace, and nothing says when the last has ended.
_DEMO_PLAYS_S = 20


def save(png, file):
    """A palette makes a screenshot a third of the size."""
    Image.open(io.BytesIO(png)).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(file, optimize=True)


def down_to(tab, selector):
    """Return a screenshot from the top of the page to just below an element."""
    box = tab.locator(selector).first.bounding_box()
    clip = {"x": 0, "y": 0, "width": tab.viewport_size["width"], "height": box["y"] + box["height"] + 12}
    return tab.screenshot(clip=clip, full_page=True)


def photograph(tab, reader, file):
    report = (reader.folder / "report.html").as_uri()
    match file.stem:
        case "report":
            tab.goto(report)
            png = down_to(tab, "section:has(h2:has-text('The fleet'))")
        case "temperatures":
            tab.goto(report)
            png = tab.locator("figure", has_text="Temperatures").screenshot()
        case "alarm":
            tab.goto(reader.url)
            png = down_to(tab, ".card")
        case "acknowledged":
            tab.goto(f"{reader.url}alarms")
            wait_for(lambda: tab.reload() and "by operator" in tab.inner_text("main"), 15, "the acknowledgement")
            png = down_to(tab, "main .panel")
        case _:
            raise ValueError(f"{file}: add a case that takes this picture.")
    save(png, file)


def photograph_demo(tab):
    port = free_port()
    url = f"http://127.0.0.1:{port}/"

    def computed():
        with contextlib.suppress(OSError):
            status = json.loads(open_local(f"{url}api/status"))
            return status["alarms"] and all(one["as_of"] and one["up_to_date"] for one in status["assets"].values())

    command = [sys.executable, "-m", "agewatch", "demo", "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as demo:
        try:
            wait_for(computed, 180, "the demo")
            time.sleep(_DEMO_PLAYS_S)
            wait_for(computed, 180, "the demo")
            tab.goto(url)
            save(down_to(tab, ".card"), ROOT / "docs/overview.png")
        finally:
            demo.terminate()


def main():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE.split())
        tab = browser.new_page(viewport={"width": 1280, "height": 800})
        for page in PAGES:
            with tempfile.TemporaryDirectory() as folder, Reader(Path(folder)) as reader:
                text = reader.follow(page, partial(photograph, tab))
            if key_lines(text) != key_lines(page.read_text(encoding="utf-8")):
                print(f"{page.name}: key lines have changed. Check the prose that quotes them.")
            page.write_text(text, encoding="utf-8")
        photograph_demo(tab)


if __name__ == "__main__":
    main()
