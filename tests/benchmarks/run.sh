#!/usr/bin/env bash
# Runs the benchmarks that are named, or all of them, which takes about an hour. Leave the machine otherwise idle.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
cd "$root"
. deploy/venv.sh
. tests/system.sh

need_programs mosquitto:mosquitto influxd:influxdb faketime:faketime
make_venv "$root/.venv-benchmarks" --editable "$root[test,benchmarks]"

[ $# -gt 0 ] || set -- $(grep -l '^def main(' tests/benchmarks/*.py | xargs -n 1 basename -s .py | grep -v '^peer_')
for name in "$@"; do
    echo "== $name"
    .venv-benchmarks/bin/python -m "tests.benchmarks.$name"
done
