# Sourced by the other scripts. `prepare EXTRAS` sets $root and $python, with the package installed for it.
# An active environment is used as it is, and only what it lacks is added. Otherwise .venv is made.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
unset PYTHONDONTWRITEBYTECODE # pip compiles nothing below, so every process would otherwise compile torch anew

make_venv() {
    for candidate in python3 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null; then
            "$candidate" -m venv "$1" && return
            rm -rf "$1"
        fi
    done
    echo "Expected Python 3.11, 3.12 or 3.13 with the venv module, got none. Install one." >&2
    exit 1
}

prepare() {
    local prefix=${VIRTUAL_ENV:-} stamp pins
    if [[ -z $prefix && ${CONDA_DEFAULT_ENV:-base} != base ]]; then prefix=$CONDA_PREFIX; fi
    if [[ -z $prefix ]]; then
        prefix=$root/.venv
        [[ -x $prefix/bin/python ]] || make_venv "$prefix"
    fi
    python=$prefix/bin/python
    stamp=$prefix/.torch-eki-${1:-base}
    local wanted="$root $(cat "$root/pyproject.toml" "$root/scripts/support/constraints.txt" | cksum)"
    if [[ -f $stamp && $(<"$stamp") == "$wanted" ]]; then return; fi

    echo "Installing torch_eki into $prefix" >&2
    "$python" -m pip --version >/dev/null 2>&1 || "$python" -m ensurepip >/dev/null
    pins=$(mktemp)
    "$python" - "$root/scripts/support/constraints.txt" >"$pins" <<'PYTHON'
import sys
from importlib.metadata import distributions

for line in open(sys.argv[1]):
    if "==" in line and not any(distributions(name=line.split("==")[0])):
        print(line, end="")
PYTHON
    "$python" -m pip install --quiet --disable-pip-version-check --no-compile --constraint "$pins" \
        --editable "$root${1:+[$1]}" >&2
    rm -f "$pins" "$prefix/.torch-eki-"*
    echo "$wanted" | tee "$stamp" >"$prefix/.torch-eki-base"
}
