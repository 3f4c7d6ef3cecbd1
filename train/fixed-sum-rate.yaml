# The released second-generation weights for the fixed quantizer and the objective sum-rate.
# It goes on from fixed-sum-rate-start.yaml by evolution, since backprop stalls on this quantizer.
#   cfquant train --config train/fixed-sum-rate.yaml --out runs/fixed-sum-rate
format_version: 2
model:
  start: runs/fixed-sum-rate-start/best.safetensors
  objective: sum-rate
  gradient: evolution
  learning_rate: 0.004
  pairs: 2
  nudge: 0.02
data:
  varied: 0.08
  wide: 0.06
  wide_weight: 0.2
  estimated: 0.02
  known_gain: false
  budgets: [512, 1024, 2048, 4096]
  batch_size: 128
  validation_size: 256
  seed: 1
trainer:
  max_steps: 3000
  limit_train_batches: 300
