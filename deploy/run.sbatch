#!/usr/bin/env bash
# sbatch run.sbatch STUDY OUT [CLUSTER_FILE]
# With a cluster file this job submits the workers. Without one it works alone: ask for more CPUs.
#SBATCH --job-name=ctds
#SBATCH --cpus-per-task=1
#SBATCH --mem=8G
#SBATCH --time=12:00:00
#SBATCH --signal=B:TERM@120
set -euo pipefail

# The workers' jobs would inherit this job's request.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK
export NUMBA_CACHE_DIR="${NUMBA_CACHE_DIR-$(mktemp -d)}"

# With exec, the signal reaches ctds, which cancels its workers and keeps the finished work.
exec ctds run "${1:?give the study file}" --out "${2:?give the run folder}" --cluster "${3:-local}"
