#!/bin/bash
# Runs one fem-fit command on all the tasks of a Slurm job. Activate the environment, then:
#   sbatch --ntasks=16 scripts/fit.slurm values data.csv --values depth -o depth.pvtu
#SBATCH --job-name=fem-fit
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=01:00:00
set -euo pipefail

# The ranks fill the cores, so threads would only contend.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1

# Every node must be able to write here; on many clusters the home folder is read-only in jobs.
cache=${FEM_FIT_CACHE:-${SCRATCH:-$HOME}/fem-fit-cache}
mkdir -p "$cache"
export XDG_CACHE_HOME=$cache NUMBA_CACHE_DIR=$cache/numba MPLCONFIGDIR=$cache/matplotlib

# With a site's own MPI this may be, say, FEM_FIT_LAUNCHER="srun --mpi=pmix".
read -ra launcher <<<"${FEM_FIT_LAUNCHER:-mpirun}"

# One rank compiles for each version, where all of them would compete; other jobs wait for it.
compiled=$cache/compiled-$("${launcher[@]}" -n 1 fem-fit --version | cksum | cut -d' ' -f1)
(
    flock 9 || echo "No file locks in $cache: let one job end before you start more." >&2
    if [ ! -e "$compiled" ]; then
        "${launcher[@]}" -n 1 fem-fit doctor --compile --quiet
        touch "$compiled"
    fi
) 9>"$cache/lock"

"${launcher[@]}" -n "$SLURM_NTASKS" fem-fit "$@"
