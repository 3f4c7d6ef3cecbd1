# The released GraphNetwork for the matched quantizer.
#   cfquant train --config train/graph-matched.yaml --out runs/graph-matched
format_version: 1
model:
  network:
    class_path: cfquant.GraphNetwork
    init_args:
      quantizer: matched
  objective: sum-rate
  learning_rate: 0.003
data:
  varied: 0.15
  wide: 0.25
  budgets: [512, 1024, 2048, 4096, 8192]
  batch_size: 12
  validation_size: 96
  seed: 0
trainer:
  max_steps: 9000
  limit_train_batches: 1000
  gradient_clip_val: 0.25
