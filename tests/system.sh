# Sourced by the test and benchmark scripts. need_programs PROGRAM:PACKAGE... installs the Debian packages of the
# programs that are missing, or says what to install.

need_programs() {
    local pair missing=() sudo=()
    for pair in "$@"; do
        PATH=$PATH:/usr/sbin command -v "${pair%%:*}" >/dev/null || missing+=("${pair##*:}")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" = 0 ] || sudo=(sudo -n)
    echo "Installing ${missing[*]}" >&2
    if ! { "${sudo[@]}" apt-get update -qq &&
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
    } >/dev/null; then
        echo "Could not install them. Run: sudo apt-get install ${missing[*]}" >&2
        return 1
    fi
}

# need_node_packages FOLDER installs what its package.json pins into its node_modules, unless that has been done.
need_node_packages() {
    cmp -s "$1/package.json" "$1/node_modules/.installed.json" && return 0
    echo "Installing the packages of $1" >&2
    (cd "$1" && npm install --no-package-lock --ignore-scripts --no-audit --no-fund --loglevel=error >/dev/null)
    cp "$1/package.json" "$1/node_modules/.installed.json"
}
