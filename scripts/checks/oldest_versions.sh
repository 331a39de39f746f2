#!/usr/bin/env bash
# Runs the tests on the oldest versions that pyproject.toml allows, in a temporary environment.
#
#   scripts/checks/oldest_versions.sh [--reuse-torch] [arguments of pytest]
#
# It needs Python 3.11, the oldest allowed and the only one for which all those versions have wheels. Set PYTHON if
# that is not called python3.11. --reuse-torch takes the torch of that Python in place of the oldest, which saves a
# download of gigabytes and leaves torch's own bound untested.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
base=${PYTHON:-python3.11}
reuse=
if [[ ${1:-} == --reuse-torch ]]; then reuse=yes && shift; fi
if ! "$base" -c 'import sys; sys.exit(sys.version_info[:2] != (3, 11))' 2>/dev/null; then
    echo "Expected Python 3.11 as $base, got none. Install it, or set PYTHON." >&2
    exit 1
fi
unset PYTHONPATH PYTHONDONTWRITEBYTECODE
prefix=$(mktemp -d)
trap 'rm -rf "$prefix"' EXIT
"$base" -m venv "$prefix"

"$base" - "$root/pyproject.toml" "$prefix/lib/python3.11/site-packages" "$reuse" >"$prefix/oldest.txt" <<'PYTHON'
import re
import sys
import tomllib
from importlib.metadata import distributions
from pathlib import Path

project, target, reuse = tomllib.loads(Path(sys.argv[1]).read_text("utf-8"))["project"], Path(sys.argv[2]), sys.argv[3]
extras = project["optional-dependencies"]
tested = re.search(r"torch-eki\[(.*?)\]", " ".join(extras["test"]))[1].split(",")
for requirement in [*project["dependencies"], *(one for extra in tested for one in extras[extra.strip()])]:
    name, bound = re.match(r"[\w.-]+", requirement)[0], re.search(r">=\s*([\d.]+)", requirement)
    if bound is None:
        sys.exit(f"Expected a lower bound for {name} in pyproject.toml, got none. Add one.")
    if not (reuse and name == "torch"):
        print(f"{name}=={bound[1]}")

if reuse:  # only torch and its GPU libraries are linked, so that nothing else of a newer version comes along
    linked = [one for one in distributions() if re.fullmatch(r"torch|triton|(nvidia|cuda)[-_].*", one.name or "")]
    if not any(one.name == "torch" for one in linked):
        sys.exit(f"Expected torch in {sys.executable}, got none. Set PYTHON to one that has it.")
    for one in linked:
        for top in {file.parts[0] for file in one.files} - {"..", "__pycache__"}:
            if not (target / top).exists():
                (target / top).symlink_to(one.locate_file(top))
PYTHON

echo "Installing $(paste -sd ' ' "$prefix/oldest.txt")" >&2
"$prefix/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile --prefer-binary \
    --constraint "$prefix/oldest.txt" --editable "$root[test]" >&2
cd "$root"
PATH=$prefix/bin:$PATH "$prefix/bin/python" -m pytest -p no:cacheprovider "$@"
