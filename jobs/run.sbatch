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
srun unevolve run "$1" --out "$2" &
ranks=$!
# srun kills its ranks on a SIGTERM that is sent to the script alone. It passes SIGUSR1 on.
trap 'kill -USR1 "$ranks"' TERM
while kill -0 "$ranks" 2>/dev/null; do wait "$ranks"; done
wait "$ranks"
