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

# Each job has its own token and folder, and the system picks its ports, so jobs can share a node.
scratch=/tmp/lagbench-job-$SLURM_JOB_ID
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9

# A shared file system can take minutes to load Python on a cold node.
patience=600
export RAY_raylet_start_wait_time_s=$patience RAY_gcs_server_port_wait_time_s=$patience

# Many systems give a machine's own name a loopback address, which other nodes cannot reach.
mapfile -t others < <(scontrol show hostnames "$SLURM_JOB_NODELIST" | grep -vxF "$SLURMD_NODENAME")
head=${HEAD_IP:-$({ getent ahostsv4 "$SLURMD_NODENAME" || true; hostname -I | tr ' ' '\n'; } |
    awk '!found && $1 ~ /^[0-9.]+$/ && $1 !~ /^127\./ {print $1; found = 1}')}
head=${head:-127.0.0.1}

# Ray sees the whole machine, not the allocation, so it is told what the job has.
cpus=${SLURM_CPUS_PER_TASK:-$SLURM_CPUS_ON_NODE}
megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-2000} * cpus))}
if [ "$megabytes" = 0 ]; then megabytes=$(awk '/MemTotal/ {print int($2 / 1024)}' /proc/meminfo); fi
options=(--block --num-cpus="$cpus"
    --memory=$((megabytes * 800000)) --object-store-memory=$((megabytes * 100000 + 80000000))
    --dashboard-agent-listen-port=0 --min-worker-port=0 --max-worker-port=0)

# srun would take the job's total of GPUs for what each step asks of its one node.
unset SLURM_GPUS

# srun takes the first match on the PATH even if that is no program, so a shell does the search.
# Nodes may differ in their GPUs, so each counts its own. Ray lets every user write to its folder,
# so on each node that lies within a private one, which no other user may have made first.
steps=()
on() {
    # shellcheck disable=SC2016
    srun --nodes=1 --ntasks=1 --cpus-per-task="$cpus" --nodelist="$1" \
        /bin/sh -c 'mkdir -m 700 "$0" 2>/dev/null
            if [ -L "$0" ] || [ ! -O "$0" ]; then echo "$0 is not yours." >&2; exit 1; fi
            chmod 700 "$0" && exec "$@" --num-gpus="${SLURM_GPUS_ON_NODE:-0}"' "$scratch" "${@:2}" &
    steps+=($!)
}

# A node that has failed never answers, so nothing here waits long for one.
clean_up() {
    kill "${steps[@]}" 2>/dev/null || true
    sleep 2
    local cleaners=()
    for node in "${others[@]}"; do
        timeout -s KILL 10 srun --overlap --nodes=1 --ntasks=1 --nodelist="$node" "$(type -P rm)" -rf "$scratch" 2>/dev/null &
        cleaners+=($!)
    done
    rm -rf "$scratch" || true
    for cleaner in "${cleaners[@]}"; do wait "$cleaner" 2>/dev/null || true; done
}
trap clean_up EXIT

# A head with no such file in its HOME asks cloud metadata servers where it is running.
mkdir -m 700 "$scratch"
echo '{}' >"$scratch/ray_bootstrap_config.yaml"
# Ray's client server is not used, but cannot be turned off or left to pick its port. A socket that
# does not listen holds one until this shell ends: the system then gives it to no other program,
# and SO_REUSEADDR lets Ray bind it by number.
coproc port_holder {
    python3 -I -c 'import socket, sys
held = socket.socket()
held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
held.bind(("", 0))
print(held.getsockname()[1], flush=True)
sys.stdin.read()'
}
read -r client_port <&"${port_holder[0]}"
on "$SLURMD_NODENAME" env HOME="$scratch" LAGBENCH_HOME="$HOME" PYTHONUSERBASE="${PYTHONUSERBASE:-$HOME/.local}" \
    ray start --head --node-ip-address="$head" --port=0 --ray-client-server-port="$client_port" \
    --temp-dir="$scratch/ray" --include-dashboard=false --disable-usage-stats "${options[@]}"

for attempt in $(seq "$patience"); do
    [ -s "$scratch/ray/ray_current_cluster" ] && break
    if [ "$attempt" = "$patience" ] || ! kill -0 "${steps[0]}" 2>/dev/null; then
        echo "Ray's head did not start." >&2
        exit 1
    fi
    sleep 1
done
address=$(cat "$scratch/ray/ray_current_cluster")
for node in "${others[@]}"; do
    on "$node" ray start --address="$address" "${options[@]}"
done

# Slurm's warning goes to this shell; lagbench saves its finished fits when it is passed on.
lagbench run --address "$address" "$@" &
driver=$!
trap 'kill -TERM "$driver"; wait "$driver"' TERM
wait "$driver"
