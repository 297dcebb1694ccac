#!/usr/bin/env bash
# Prints the tables of docs/performance.md. Run it on a quiet machine with at least 2 cores and 12 GB.
#
#   benchmarks/speed/run.sh [VENV]        (default: .venv, with the stack installed)
#
# pyrecon is timed where it is installed, and DISCO-DJ if DISCODJ_PYTHON names a Python that has it.
set -euo pipefail
cd "$(dirname "$0")/../.."
PATH="$(cd "${1:-.venv}" && pwd)/bin:$PATH"
export OPENBLAS_NUM_THREADS=1

peers=.venv-peers
if [ ! -e $peers/complete ]; then
    python -m venv $peers
    $peers/bin/pip install -q jaxpm==0.1.6 packaging "setuptools<81"  # its dependencies import these undeclared
    touch $peers/complete
fi

python benchmarks/speed/units.py
python benchmarks/speed/peers.py --jaxpm $peers/bin/python ${DISCODJ_PYTHON:+--discodj "$DISCODJ_PYTHON"}
python benchmarks/speed/gradients.py
mpiexec -n 2 python benchmarks/speed/profile_gradient.py
echo
mpiexec -n 2 python benchmarks/speed/truth_solvers.py
mpiexec -n 2 python benchmarks/speed/optimisers.py
mpiexec -n 2 python benchmarks/speed/masked_fits.py
python benchmarks/speed/scaling.py
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
python benchmarks/speed/many_ranks.py "$scratch"
python benchmarks/speed/process_start.py
python benchmarks/speed/one_more_box.py "$scratch/box"
python benchmarks/speed/one_more_cone.py "$scratch/cone"
python benchmarks/speed/desi_bin.py "$scratch/desi"
echo
python benchmarks/speed/ingest.py
python benchmarks/speed/whole_runs.py
