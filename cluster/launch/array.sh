#!/usr/bin/env bash
# A study as a Slurm job array: each task does one shard on its own cores, with no cluster.
#   job=$(sbatch --parsable --array=1-10 --cpus-per-task=8 array.sh 10 /scratch/me/shards main)
#   sbatch --dependency="afterany:$job" --wrap 'lagbench merge /scratch/me/shards/* --out /scratch/me/main'
# The arguments are the number of shards, a folder for them, and those of `lagbench run` but --out.
# A shard that ran out of time resumes if you submit it again, as with --array=3,7.
#SBATCH --job-name=lagbench
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --signal=B:TERM@60
set -euo pipefail

if [ $# -lt 3 ] || [ -z "${SLURM_ARRAY_TASK_ID:-}" ]; then
    echo "usage: sbatch --array=1-SHARDS array.sh SHARDS FOLDER STUDY [options of lagbench run]" >&2
    exit 2
fi
exec lagbench run "${@:3}" --shard "$SLURM_ARRAY_TASK_ID/$1" --out "$2/$SLURM_ARRAY_TASK_ID" --no-report
