#!/bin/bash
# sbatch docker/fit.slurm PROBLEM --starts 1000 --out run
# Submit the same line again to continue the run.
#SBATCH --job-name=pdeflow
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
# The warning before the limit lets the ranks save what they have.
#SBATCH --signal=TERM@300
set -euo pipefail

# All nodes must see one cache, or each compiles for itself.
cache=${PDEFLOW_CACHE:-$PWD/.cache}
mkdir -p "$cache"
# Over its default transport, UCX, the image's MPICH can hang in a direct solve between nodes.
export MPIR_CVAR_CH4_NETMOD=${MPIR_CVAR_CH4_NETMOD:-ofi}
srun --mpi=pmi2 apptainer exec --bind "$cache" --env XDG_CACHE_HOME="$cache" \
    "${PDEFLOW_IMAGE:-pdeflow.sif}" pdeflow fit "$@"
