#!/usr/bin/env bash
# Runs the linter, the type checker and the tests, installing them first if need be. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
prepare test,benchmark
cd "$root"
"$python" -m ruff check
"$python" -m ruff format --check --quiet
"$python" -m mypy
exec "$python" -m pytest --numprocesses 2 --dist worksteal "$@"
