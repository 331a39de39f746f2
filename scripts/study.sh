#!/usr/bin/env bash
# Another name for studies/paper.sh, which users' own scripts may call.
exec "$(dirname "$0")/studies/paper.sh" "$@"
