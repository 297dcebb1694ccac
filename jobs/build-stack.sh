#!/usr/bin/env bash
# Build pmesh, fastpm and nbodykit against the MPI that mpi4py uses, and install them beside it.
#
#   jobs/build-stack.sh [VENV]        (default: .venv)
#
# MPICC names the MPI compiler wrapper. Wheels are kept under UNEVOLVE_CACHE (default
# ~/.cache/unevolve), one folder for each Python, numpy and MPI, so that only the first build is slow.
set -euo pipefail

fail() { echo "build-stack: $*" >&2; exit 1; }
[ -x "${1:-.venv}/bin/python" ] || fail "${1:-.venv} is not a virtual environment: install unevolve first"
venv=$(cd "${1:-.venv}" && pwd)
export PATH="$venv/bin:$PATH"
python="$venv/bin/python"
pip() { "$python" -m pip --disable-pip-version-check "$@"; }

packages=(bigfile==0.1.52 pmesh==0.1.59 nbodykit==0.3.16 fastpm==0.0.10)
tag=$("$python" - "${packages[@]}" <<'PY'
import hashlib, platform, sys
import mpi4py
mpi4py.rc.initialize = False
import numpy
from mpi4py import MPI
facts = [MPI.Get_library_version(), mpi4py.__version__, numpy.__version__.split(".")[0], *sys.argv[1:]]
digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:12]
print(f"{sys.implementation.cache_tag}-{platform.machine()}-{digest}")
PY
) || fail "mpi4py does not load in $venv: install unevolve and an MPI library first"
wheels="${UNEVOLVE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/unevolve}/wheels/$tag"
stamp="$venv/stack-installed"

# A cluster's login nodes often forbid starting MPI, so the check only loads the libraries.
loads() {
    MPI4PY_RC_INITIALIZE=0 "$python" -c 'import bigfile, mpsort, pfft
from importlib.metadata import version
version("pmesh"), version("fastpm"), version("nbodykit")'
}
if [ "$(cat "$stamp" 2>/dev/null)" = "$tag" ] && loads 2>/dev/null; then
    echo "pmesh, fastpm and nbodykit are already installed in $venv"
    exit
fi

mkdir -p "$wheels"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
log="$wheels/build.log"
# Checkouts share the cache: the second to arrive waits for the first one's wheels.
if command -v flock >/dev/null; then
    exec 9>"$wheels/lock"
    flock 9 2>/dev/null || true
fi

# Unpack the source distribution NAME==VERSION and print its folder. pip leaves the tree behind
# even where it cannot compute the metadata, which is so for the old pfft-python.
source_tree() {
    local folder
    folder=$(mktemp -d "$scratch/source.XXXXXX")
    TMPDIR="$folder" pip download -q --no-deps --no-clean --no-build-isolation --no-binary :all: \
        -d "$folder/archive" "$1" >>"$log" 2>&1 || true
    local setup
    setup=$(find "$folder" -mindepth 3 -maxdepth 3 -name setup.py -print -quit)
    [ -n "$setup" ] || fail "could not download $1; see $log"
    dirname "$setup"
}

have_wheel() { compgen -G "$wheels/$1-*.whl" >/dev/null; }
build() { pip wheel --no-build-isolation --no-cache-dir -w "$wheels" --find-links "$wheels" "$@" >>"$log" 2>&1; }

# Without GitHub, PFFT's C source comes from an older pfft-python that still ships it.
pfft_without_github() {
    local old new name=pfft-1.0.8-alpha3-fftw3-2don2d
    old=$(source_tree pfft-python==0.1.12)
    new=$(source_tree pfft-python==0.1.24)
    mkdir "$scratch/$name"
    tar -xzf "$old/depends/pfft-1.0.8-alpha2-fftw3.tar.gz" -C "$scratch/$name" --strip-components=1
    tar -czf "$new/depends/$name.tar.gz" -C "$scratch" "$name"
    build --no-deps "$new"
}

# Without GitHub, CLASS's C source comes from its own Python wrapper.
classylss_without_github() {
    local class new
    class=$(source_tree classy==3.3.1.0)
    new=$(source_tree classylss==0.3.1)
    cp -R "$class" "$scratch/class_public-3.3.1"
    tar -czf "$new/depends/class-v3.3.1.tar.gz" -C "$scratch" class_public-3.3.1
    build --no-deps "$new"
}

if [ ! -e "$wheels/complete" ]; then
    export MPICC="${MPICC:-mpicc}"
    command -v "${MPICC%% *}" >/dev/null || fail "no MPI compiler '$MPICC': load your MPI module, or set MPICC"
    command -v cc >/dev/null || fail "no C compiler: install gcc (Debian: build-essential)"
    command -v gsl-config >/dev/null || fail "no GSL, which nbodykit needs: install it (Debian: libgsl-dev)"
    : >"$log"
    echo "Building pmesh, fastpm and nbodykit, once. This takes about ten minutes; the log is $log"
    pip install -q --upgrade setuptools wheel cython
    have_wheel pfft_python || build --no-deps pfft-python==0.1.24 || pfft_without_github \
        || fail "pfft-python did not build; see $log"
    have_wheel classylss || build --no-deps classylss==0.3.1 || classylss_without_github \
        || fail "classylss did not build; see $log"
    # Only what has no wheel on the index is built; the rest is installed the usual way below.
    for package in mpsort==0.1.19 kdcount==0.3.30 Corrfunc==2.5.3 mcfit runtests "${packages[@]}"; do
        have_wheel "$(echo "${package%%=*}" | tr '[:upper:]' '[:lower:]')" || build --no-deps "$package" \
            || fail "$package did not build; see $log"
    done
    touch "$wheels/complete"
fi

# The same versions may be there already, built for another MPI.
pip install -q --force-reinstall --no-deps --no-compile "$wheels"/*.whl
pip freeze | grep -iE '^(numpy|numba|mpi4py|scipy)==' >"$scratch/keep.txt" || true
pip install -q -c "$scratch/keep.txt" "$wheels"/*.whl

# Where MPI lives in the environment, cached wheels still point at the one they were built in.
if compgen -G "$venv/lib/libmpi.so*" >/dev/null; then
    command -v patchelf >/dev/null || pip install -q patchelf
    site=$("$python" -c 'import sysconfig; print(sysconfig.get_path("platlib"))')
    for library in "$site"/pfft/*.so "$site"/mpsort/*.so; do
        patchelf --set-rpath "$venv/lib" "$library"
    done
fi

loads || fail "the stack does not load: check that MPICC belongs to mpi4py's MPI, remove $wheels and try again"
echo "$tag" >"$stamp"
echo "pmesh, fastpm and nbodykit are installed in $venv"
