#!/usr/bin/env bash
# Trains on several GPUs or nodes. Running it again with the same folder resumes the run.
#
#   train/launch.sh train/short.yaml runs/short              one node, every GPU, by torchrun
#   sbatch --nodes 2 --ntasks-per-node 4 --gpus-per-node 4 train/launch.sh train/short.yaml runs/short
#
# PROCESSES=2 sets the number of processes on one node. Further arguments go to `cfquant train`.
# The batch size is for each process, so more processes give a less noisy gradient.
set -euo pipefail
if (($# < 2)); then
    echo "usage: $0 RECIPE FOLDER [OPTIONS...]" >&2
    exit 2
fi
options=(--config "$1" --out "$2" --trainer.strategy ddp)
if [[ -f "$2/last.ckpt" ]]; then
    options+=(--ckpt_path "$2/last.ckpt")
fi
shift 2

if [[ -n "${SLURM_NTASKS_PER_NODE:-}" ]]; then
    exec srun cfquant train "${options[@]}" --trainer.num_nodes "$SLURM_NNODES" \
        --trainer.devices "$SLURM_NTASKS_PER_NODE" "$@"
fi
processes=${PROCESSES:-$(python -c "import torch; print(max(torch.cuda.device_count(), 1))")}
exec torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node "$processes" \
    -m cfquant train "${options[@]}" --trainer.devices "$processes" "$@"
