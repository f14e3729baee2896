#!/usr/bin/env bash
# Writes a random password for each account of compose.yaml into .env, unless that file exists.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"
[ ! -e .env ] || { echo "$PWD/.env exists, and is left as it is." >&2; exit 0; }
umask 077
for name in $(grep -o '{[A-Z_]*_PASSWORD:' compose.yaml | tr -d '{:' | sort -u); do
    echo "$name=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')"
done >.env
echo "Wrote $PWD/.env"
