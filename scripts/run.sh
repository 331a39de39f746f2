#!/usr/bin/env bash
# Runs torch-eki with the given overrides, installing it first if need be.
set -euo pipefail
source "$(dirname "$0")/support/environment.sh"
prepare ""
exec "$python" -m torch_eki "$@"
