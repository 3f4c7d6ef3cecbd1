# The released third-generation weights for the fixed quantizer and the objective sum-rate.
# They begin with the second generation's layers, and learn through the rounding by evolution.
#   cfquant train --config train/fixed-sum-rate-3.yaml --out runs/fixed-sum-rate-3
format_version: 2
model:
  generation: 3
  start: matched-sum-rate
  quantizer: fixed
  objective: sum-rate
  learning_rate: 0.005
  pairs: 1
  nudge: 0.025
data:
  varied: 0.15
  optioned: 0.15
  budgets: [512, 1024, 2048, 4096]
  batch_size: 64
  validation_size: 128
  seed: 0
trainer:
  max_steps: 2400
  limit_train_batches: 600
