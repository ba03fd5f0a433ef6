#!/usr/bin/env bash
# A study on a Ray cluster that lives for one Slurm job. With lagbench's environment active:
#   sbatch --nodes=4 --cpus-per-task=32 slurm.sh main --out /scratch/me/main
# The arguments are those of `lagbench run`. If time runs out, submit it again: it resumes.
# Any node but the first may fail. Set HEAD_IP to have Ray use another of the first's networks.
#SBATCH --job-name=lagbench
#SBATCH --ntasks-per-node=1
#SBATCH --no-kill
#SBATCH --signal=B:TERM@60
set -euo pipefail

# Each job has its own ports, token and folder, so jobs can share a node.
base=$((10000 + SLURM_JOB_ID % 40 * 500))
scratch=/tmp/lagbench-job-$SLURM_JOB_ID
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9

# A shared file system can take minutes to load Python on a cold node.
patience=600
export RAY_raylet_start_wait_time_s=$patience

# Many systems give a machine's own name a loopback address, which other nodes cannot reach.
mapfile -t others < <(scontrol show hostnames "$SLURM_JOB_NODELIST" | grep -vxF "$SLURMD_NODENAME")
head=${HEAD_IP:-$({ getent ahostsv4 "$SLURMD_NODENAME" || true; hostname -I | tr ' ' '\n'; } |
    awk '!found && $1 ~ /^[0-9.]+$/ && $1 !~ /^127\./ {print $1; found = 1}')}
head=${head:-127.0.0.1}

# Ray sees the whole machine, not the allocation, so it is told what the job has.
cpus=${SLURM_CPUS_PER_TASK:-$SLURM_CPUS_ON_NODE}
megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-2000} * cpus))}
if [ "$megabytes" = 0 ]; then megabytes=$(awk '/MemTotal/ {print int($2 / 1024)}' /proc/meminfo); fi
options=(--block --num-cpus="$cpus" --num-gpus="${SLURM_GPUS_ON_NODE:-0}"
    --memory=$((megabytes * 800000)) --object-store-memory=$((megabytes * 100000 + 80000000))
    --dashboard-agent-listen-port=$((base + 2))
    --min-worker-port=$((base + 10)) --max-worker-port=$((base + 499)))

steps=()
on() { srun --nodes=1 --ntasks=1 --cpus-per-task="$cpus" --nodelist="$1" "${@:2}" & steps+=($!); }

# A node that has failed never answers, so nothing here waits long for one.
clean_up() {
    kill "${steps[@]}" 2>/dev/null || true
    sleep 2
    local cleaners=()
    for node in "${others[@]}"; do
        timeout -s KILL 10 srun --overlap --nodes=1 --ntasks=1 --nodelist="$node" rm -rf "$scratch" 2>/dev/null &
        cleaners+=($!)
    done
    rm -rf "$scratch" || true
    for cleaner in "${cleaners[@]}"; do wait "$cleaner" 2>/dev/null || true; done
}
trap clean_up EXIT

# A head with no such file in its HOME asks cloud metadata servers where it is running.
mkdir -m 700 "$scratch"
echo '{}' >"$scratch/ray_bootstrap_config.yaml"
on "$SLURMD_NODENAME" env HOME="$scratch" LAGBENCH_HOME="$HOME" PYTHONUSERBASE="${PYTHONUSERBASE:-$HOME/.local}" \
    ray start --head --node-ip-address="$head" --port="$base" --ray-client-server-port=$((base + 1)) \
    --temp-dir="$scratch" --include-dashboard=false --disable-usage-stats "${options[@]}"

for attempt in $(seq "$patience"); do
    compgen -G "$scratch/session_latest/sockets/raylet" >/dev/null && break
    if [ "$attempt" = "$patience" ] || ! kill -0 "${steps[0]}" 2>/dev/null; then
        echo "Ray's head did not start." >&2
        exit 1
    fi
    sleep 1
done
for node in "${others[@]}"; do
    on "$node" ray start --address="$head:$base" "${options[@]}"
done

# Slurm's warning goes to this shell; lagbench saves its finished fits when it is passed on.
lagbench run --address "$head:$base" "$@" &
driver=$!
trap 'kill -TERM "$driver"; wait "$driver"' TERM
wait "$driver"
