# The released weights for the fixed quantizer.
#   cfquant train --config train/fixed.yaml --out runs/fixed
format_version: 2
model:
  generation: 1
  layers: 5
  quantizer: fixed
  learn: both
  learning_rate: 0.015
  pairs: 3
  nudge: 0.04
data:
  varied: 0.5
  budgets: [512, 1024, 2048, 4096, 8192]
  batch_size: 256
  validation_size: 512
  seed: 0
trainer:
  max_steps: 2400
  limit_train_batches: 200
