#!/usr/bin/env bash
# Runs a simulated site through the real daemon. Options go to `agewatch demo`, such as --seconds 60.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
. "$root/deploy/venv.sh"

venv=$root/.venv
[ -w "$root" ] || venv=${XDG_CACHE_HOME:-$HOME/.cache}/agewatch/venv
make_venv "$venv" --editable "$root[demo]"
exec "$venv/bin/agewatch" demo "$@"
