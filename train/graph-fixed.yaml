# The released GraphNetwork for the fixed quantizer. It starts from the one for matched.
#   cfquant train --config train/graph-fixed.yaml --out runs/graph-fixed
format_version: 2
model:
  network:
    class_path: cfquant.GraphNetwork
    init_args:
      quantizer: fixed
  start: checkpoints/graph-matched.safetensors
  objective: sum-rate
  learning_rate: 0.002
data:
  varied: 0.15
  wide: 0.25
  budgets: [512, 1024, 2048, 4096, 8192]
  batch_size: 12
  validation_size: 96
  seed: 1
trainer:
  max_steps: 2000
  limit_train_batches: 500
  gradient_clip_val: 0.25
