#!/bin/sh
# Installed as /usr/local/bin/agewatch: the command line, with the service's site file and secrets.
if [ -r /etc/agewatch/secrets.env ]; then
    while IFS='=' read -r name value || [ -n "$name" ]; do
        case $value in
        \'*\' | \"*\") value=${value#?} value=${value%?} ;;
        esac
        case $name in
        AGEWATCH_*) export "$name=$value" ;;
        esac
    done </etc/agewatch/secrets.env
fi
export AGEWATCH_CONFIG="${AGEWATCH_CONFIG:-/etc/agewatch/site.toml}"
exec /opt/agewatch/bin/agewatch "$@"
