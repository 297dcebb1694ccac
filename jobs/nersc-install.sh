#!/usr/bin/env bash
# Installs unevolve on Perlmutter, against Cray MPICH. Written from NERSC's documentation: not run there.
#
#   jobs/nersc-install.sh PREFIX [--stack]
#
# Put PREFIX under /global/common/software/PROJECT, from which many ranks import fastest.
set -eo pipefail
prefix=${1:?give the folder to install into}
source_tree=$(cd "$(dirname "$0")/.." && pwd)

module load PrgEnv-gnu cpu cray-mpich python
python -m venv "$prefix"
MPICC="cc -shared" "$prefix/bin/pip" install --no-cache-dir --no-binary=mpi4py mpi4py
"$prefix/bin/pip" install "${source_tree}[gadget,cobaya]"
if [ "${2:-}" = --stack ]; then
    MPICC=cc "$source_tree/jobs/build-stack.sh" "$prefix"
fi
# Compute nodes cannot write to PREFIX, and the compiled kernels would go to the home folder.
# shellcheck disable=SC2016
echo 'export NUMBA_CACHE_DIR=${NUMBA_CACHE_DIR:-$SCRATCH/unevolve-kernels}' >>"$prefix/bin/activate"
echo "Installed. To use it: source $prefix/bin/activate"
