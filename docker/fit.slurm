#!/bin/bash
# sbatch docker/fit.slurm PROBLEM --starts 1000 --out run
# Submit the same line again to continue the run.
#
# It runs in the Apptainer image PDEFLOW_IMAGE, or in pdeflow.sif if that exists. Otherwise it runs
# the pdeflow on the path. For Open MPI, set SLURM_MPI_TYPE=pmix.
#SBATCH --job-name=pdeflow
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
# The warning before the limit lets the ranks save what they have. No launcher takes SIGUSR1 for a
# reason to kill them.
#SBATCH --signal=USR1@300
set -euo pipefail

# All nodes must see one cache, or each compiles for itself.
cache=${PDEFLOW_CACHE:-$PWD/.cache}
mkdir -p "$cache"
export XDG_CACHE_HOME=$cache
# Over its default transport, UCX, MPICH can hang in a direct solve between nodes.
export MPIR_CVAR_CH4_NETMOD=${MPIR_CVAR_CH4_NETMOD:-ofi}

image=${PDEFLOW_IMAGE:-pdeflow.sif}
command=(pdeflow fit "$@")
if [ -n "${PDEFLOW_IMAGE:-}" ] || [ -e "$image" ]; then
    command=(apptainer exec --bind "$cache" --env XDG_CACHE_HOME="$cache" "$image" "${command[@]}")
fi
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" "${command[@]}"
