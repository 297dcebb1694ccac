#!/usr/bin/env bash
# Prints the tables of docs/performance.md. Run it on a quiet machine with at least 2 cores and 12 GB.
#
#   benchmarks/run.sh [VENV]        (default: .venv, with the stack installed)
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$(cd "${1:-.venv}" && pwd)/bin:$PATH"
export OPENBLAS_NUM_THREADS=1

peers=.venv-peers
if [ ! -e $peers/complete ]; then
    python -m venv $peers
    $peers/bin/pip install -q jaxpm==0.1.6 packaging "setuptools<81"  # its dependencies import these undeclared
    touch $peers/complete
fi

python benchmarks/gradients.py --peer $peers/bin/python
mpiexec -n 2 python benchmarks/profile_gradient.py
echo
mpiexec -n 2 python benchmarks/truth_solvers.py
mpiexec -n 2 python benchmarks/optimisers.py
mpiexec -n 2 python benchmarks/masked_fits.py
python benchmarks/scaling.py
echo
python benchmarks/ingest.py
python benchmarks/whole_runs.py
