#!/bin/bash
# A whole run in one allocation: sbatch [--account=... --qos=...] jobs/run.sbatch CONFIG DIR
# Activate unevolve's environment first. With the mpich wheel, also export SLURM_MPI_TYPE=pmi2.
#SBATCH --job-name=unevolve
#SBATCH --nodes=1
#SBATCH --ntasks=32
#SBATCH --time=02:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Two minutes before the limit the ranks save their state and requeue this job.
# srun answers SIGTERM by killing its ranks, so this shell stays to take that signal in its place.
trap : TERM
srun unevolve run "$1" --out "$2" &
ranks=$!
while kill -0 "$ranks" 2>/dev/null; do wait "$ranks"; done
wait "$ranks"
