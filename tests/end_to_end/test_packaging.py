"""The installed product, away from the checkout. Its dependencies are borrowed from the test environment."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.harness import ROOT


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def as_wheel(source, folder):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, source)
    return next(folder.glob("*.whl"))


def as_git_url(source, _):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "Snapshot"]):
        run("git", "-C", source, *arguments)
    return f"git+file://{source}"


@pytest.mark.parametrize(("package", "options"), [(as_wheel, []), (as_git_url, ["--embedded"])])
def test_an_installed_copy_runs_the_demo(tmp_path, package, options):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "tests", "docs", "data"))
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", target]
    run(*pip, package(source, tmp_path / "dist"))
    shutil.rmtree(source)
    packages = {path.name for path in target.iterdir() if (path / "__init__.py").exists()}
    assert packages == {"agewatch", "agewatch_drivers", "agewatch_simulators"}

    # With -S, the test environment's link to the checkout is not followed.
    env = os.environ | {"PYTHONPATH": f"{target}:{sysconfig.get_path('purelib')}"}
    shown = run(sys.executable, "-S", "-m", "agewatch", "demo", "--seconds", "6", *options, cwd=tmp_path, env=env)
    assert ("embedded broker" in shown) == bool(options)
    for asset in ("t1", "t2"):
        assert re.search(rf"{asset} +transformer .*Aged: [\d,]+\.\d+ h", shown), shown
