#!/usr/bin/env bash
# Installs or upgrades agewatch as a systemd service. It never overwrites the site file, the secrets or the data.
# EXTRAS names the optional libraries to install with it, as in EXTRAS=notify,opcua.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
. "$root/deploy/venv.sh"

[ "$(id -u)" = 0 ] || { echo "Run this as root: sudo $0" >&2; exit 2; }
umask 022
# A Python in somebody's home folder would be hidden from the service.
export PYTHON=${PYTHON:-/usr/bin/python3}

id agewatch >/dev/null 2>&1 ||
    useradd --system --user-group --home-dir /var/lib/agewatch --shell /usr/sbin/nologin agewatch
install -d -m 750 -o agewatch -g agewatch /var/lib/agewatch
install -d -m 750 -g agewatch /etc/agewatch

rm -f /opt/agewatch/.installed
make_venv /opt/agewatch "$root${EXTRAS:+[$EXTRAS]}"
install -D -m 755 "$root/deploy/systemd/agewatch.sh" /usr/local/bin/agewatch
install -D -m 644 "$root/deploy/systemd/agewatch.service" /etc/systemd/system/agewatch.service

if [ ! -e /etc/agewatch/secrets.env ]; then
    echo "# One setting a line, such as AGEWATCH_INFLUXDB__TOKEN='...'" |
        install -m 640 -g agewatch /dev/stdin /etc/agewatch/secrets.env
fi
if [ ! -e /etc/agewatch/site.toml ]; then
    sed 's|^data_dir = "data" .*|data_dir = "/var/lib/agewatch"|' "$root/daemon/agewatch/site/template.toml" |
        install -m 640 -g agewatch /dev/stdin /etc/agewatch/site.toml
fi
/usr/local/bin/agewatch check

if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    systemctl try-restart agewatch
fi
echo "Installed. Edit /etc/agewatch/site.toml, then: systemctl enable --now agewatch"
