#!/usr/bin/env bash
# A study on a Ray cluster that lives for one Slurm job. With lagbench's environment active:
#   sbatch --nodes=4 --cpus-per-task=32 slurm.sh main --out /scratch/me/main
# The arguments are those of `lagbench run`. If time runs out, submit it again: it resumes.
#SBATCH --job-name=lagbench
#SBATCH --ntasks-per-node=1
#SBATCH --signal=B:TERM@60
set -euo pipefail

# Each job has its own ports, token and folder, so jobs can share a node.
base=$((10000 + SLURM_JOB_ID % 40 * 500))
scratch=/tmp/lagbench-job-$SLURM_JOB_ID
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
head=$(getent ahostsv4 "${nodes[0]}" | awk 'NR == 1 {print $1}')

# Ray sees the whole machine, not the allocation, so it is told what the job has.
cpus=${SLURM_CPUS_PER_TASK:-$SLURM_CPUS_ON_NODE}
megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-2000} * cpus))}
options=(--block --num-cpus="$cpus" --num-gpus="${SLURM_GPUS_ON_NODE:-0}"
    --memory=$((megabytes * 800000)) --object-store-memory=$((megabytes * 100000 + 80000000))
    --dashboard-agent-listen-port=$((base + 2))
    --min-worker-port=$((base + 10)) --max-worker-port=$((base + 499)))

steps=()
on() { srun --nodes=1 --ntasks=1 --cpus-per-task="$cpus" --nodelist="$1" "${@:2}" & steps+=($!); }
trap 'kill "${steps[@]}" 2>/dev/null; wait; rm -rf "$scratch"' EXIT

# A head with no such file in its HOME asks cloud metadata servers where it is running.
mkdir -m 700 "$scratch"
echo '{}' >"$scratch/ray_bootstrap_config.yaml"
on "${nodes[0]}" env HOME="$scratch" LAGBENCH_HOME="$HOME" PYTHONUSERBASE="${PYTHONUSERBASE:-$HOME/.local}" \
    ray start --head --node-ip-address="$head" --port="$base" --ray-client-server-port=$((base + 1)) \
    --temp-dir="$scratch" --include-dashboard=false --disable-usage-stats "${options[@]}"

for attempt in $(seq 120); do
    compgen -G "$scratch/session_latest/sockets/raylet" >/dev/null && break
    if [ "$attempt" = 120 ] || ! kill -0 "${steps[0]}"; then
        echo "Ray's head did not start." >&2
        exit 1
    fi
    sleep 1
done
for node in "${nodes[@]:1}"; do
    on "$node" ray start --address="$head:$base" "${options[@]}"
done

# Slurm's warning goes to this shell; lagbench saves its finished fits when it is passed on.
lagbench run --address "$head:$base" "$@" &
driver=$!
trap 'kill -TERM "$driver"; wait "$driver"' TERM
wait "$driver"
