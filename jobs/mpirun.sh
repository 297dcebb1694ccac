#!/usr/bin/env bash
# A run one stage at a time, without a scheduler: jobs/mpirun.sh CONFIG DIR [RANKS]
# For measured data, put ingest in place of simulate. `unevolve run` does all of this in one command.
set -euo pipefail
for stage in simulate calibrate reconstruct mock fisher assemble report; do
    mpirun -n "${3:-2}" unevolve "$stage" "$1" --out "$2"
done
