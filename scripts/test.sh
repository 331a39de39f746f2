#!/usr/bin/env bash
# Runs the linter, the type checker and the tests, installing them first if need be. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/support/environment.sh"
prepare test,benchmark
cd "$root"
"$python" -m ruff check
"$python" -m ruff format --check --quiet
types=$(mktemp)
trap 'rm -f "$types"' EXIT
"$python" -m mypy >"$types" 2>&1 & # beside the tests, which leave a core idle while they wait for programs
checker=$! status=0
"$python" -m pytest --numprocesses 2 --dist worksteal "$@" || status=$?
wait "$checker" || status=$?
cat "$types"
exit "$status"
