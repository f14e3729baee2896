# Sourced by the other scripts. make_venv FOLDER REQUIREMENT... leaves a virtual environment with those installed,
# at the versions in constraints.txt. It needs $root, the top of the checkout, and no privileges.

find_python() {
    local candidate
    for candidate in "${PYTHON:-python3}" python3.11 python3.12 python3.13 python3.14; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "agewatch needs Python 3.11 or newer. Install it, or name it in PYTHON." >&2
    return 1
}

# Debian ships Python without ensurepip. Its pip wheel can be fetched and unpacked by any user.
borrow_pip() {
    local venv=$1 scratch=$1/bootstrap
    mkdir -p "$scratch/lists/partial" "$scratch/cache"
    local apt=(apt-get -qq -o "Dir::State::Lists=$scratch/lists" -o "Dir::Cache=$scratch/cache")
    if (cd "$scratch" && "${apt[@]}" update && "${apt[@]}" download python3-pip-whl && dpkg -x ./*.deb .) 2>/dev/null
    then
        local wheel=("$scratch"/usr/share/python-wheels/pip-*.whl)
        "$venv/bin/python" "${wheel[0]}/pip" install --quiet --no-index "${wheel[0]}"
        rm -rf "$scratch"
    else
        echo "This Python has no pip. On Debian: sudo apt-get install python3-venv" >&2
        return 1
    fi
}

make_venv() {
    local venv=$1 python wanted
    shift
    wanted=$(echo "$root $*" | cat - "$root/pyproject.toml" "$root/constraints.txt" | cksum)
    [ "$(cat "$venv/.installed" 2>/dev/null)" != "$wanted" ] || return 0
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        "$python" -m venv --without-pip "$venv"
        "$venv/bin/python" -m ensurepip >/dev/null 2>&1 || borrow_pip "$venv"
    fi
    echo "Installing into $venv" >&2
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --constraint "$root/constraints.txt" "$@"
    echo "$wanted" >"$venv/.installed"
}
