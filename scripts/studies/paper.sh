#!/usr/bin/env bash
# Reproduces the paper's study, and writes its report.
# Usage: scripts/studies/paper.sh [--quick] [FOLDER] [override ...]
set -euo pipefail
source "$(dirname "$0")/../support/environment.sh"
quick=false
if [[ ${1:-} == --quick ]]; then quick=true; shift; fi
folder=outputs/$(date +%Y-%m-%d_%H-%M-%S)_$$_study
if [[ $# -gt 0 && $1 != *=* ]]; then folder=$1; shift; fi
overrides=("$@")
prepare joblib

failed=0
sweep() {
    "$python" -m torch_eki launcher=joblib "hydra.sweep.dir='$folder/$1'" "experiment=$1" "${@:2}" \
        ${overrides[@]+"${overrides[@]}"} || failed=1
}

if $quick; then # few repeats, and none of the large bases
    small=(repeats=2 figures=false)
    sweep table1 "${small[@]}" method=direct,pc,ampc_loose,ampc
    sweep table2 "${small[@]}" method=direct,pc,ampc
    sweep sizes2 "${small[@]}" ensemble_size=50,100
else
    for experiment in table1 comparison2 table2 sizes1 sizes2 printed_amplitude truths; do sweep $experiment; done
fi
"$python" -m torch_eki report "$folder"
exit $failed
