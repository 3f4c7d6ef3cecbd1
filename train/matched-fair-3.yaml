# The released third-generation weights for the matched quantizer and the objective fair.
# They begin with the second generation's layers, and learn through the rounding by evolution.
#   cfquant train --config train/matched-fair-3.yaml --out runs/matched-fair-3
format_version: 1
model:
  generation: 3
  start: matched-fair
  quantizer: matched
  objective: fair
  learning_rate: 0.008
  pairs: 1
  nudge: 0.03
data:
  varied: 0.2
  optioned: 0.2
  budgets: [512, 1024, 2048, 4096]
  batch_size: 64
  validation_size: 128
  seed: 0
trainer:
  max_steps: 3000
  limit_train_batches: 600
