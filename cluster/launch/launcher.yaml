# Ray's cluster launcher, for machines that you reach by SSH. Fill in the capitals, then:
#   ray up launcher.yaml
#   ray submit launcher.yaml submit.py -- main --out /data/main
# For a cloud, replace `provider` and `auth` with those of Ray's example for it.
cluster_name: lagbench

provider:
  type: local
  head_ip: HEAD_IP
  worker_ips: [WORKER_IPS]

auth:
  ssh_user: SSH_USER
  ssh_private_key: SSH_KEY

# `ray get-auth-token --generate` makes the token. Add your study's folder here too.
file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token

# ENVIRONMENT is a virtual environment, on every machine, with `pip install '.[cluster]'` done in it.
setup_commands:
  - grep -qsF 'ENVIRONMENT/bin' ~/.bashrc || echo 'export PATH="ENVIRONMENT/bin:$PATH"' >> ~/.bashrc

head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --node-ip-address=HEAD_IP --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray stop
  - ray start --address="$RAY_HEAD_IP:6379"
