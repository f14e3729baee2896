#!/usr/bin/env bash
# Installs what the tests need, and runs every check. Options go to pytest.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cd "$root"
. deploy/venv.sh
. tests/system.sh

need_programs mosquitto:mosquitto influxd:influxdb git:git chromium:chromium systemd-analyze:systemd \
    docker-compose:docker-compose faketime:faketime node:nodejs npm:npm mosquitto_pub:mosquitto-clients
need_node_packages tests/peers/opcua &
make_venv "$root/.venv-test" --editable "$root[test]"
wait $!
export PATH=$root/.venv-test/bin:$PATH
# The tests start hundreds of processes, each of which would otherwise compile the source again.
unset PYTHONDONTWRITEBYTECODE

ruff check .
ruff format --check .
mypy
lint-imports --no-logo
pytest -n 3 --dist worksteal "$@"
