# The first stage of fixed-fair.yaml, by backprop.
#   cfquant train --config train/fixed-fair-start.yaml --out runs/fixed-fair-start
format_version: 2
model:
  generation: 2
  layers: 7
  sweeps: 5
  quantizer: fixed
  objective: fair
  gradient: backprop
  softness: 1.4
  learning_rate: 0.008
data:
  varied: 0.04
  wide: 0.25
  wide_weight: 0.2
  estimated: 0.05
  known_gain: false
  budgets: [512, 1024, 2048, 4096]
  batch_size: 64
  validation_size: 256
  seed: 0
trainer:
  max_steps: 1500
  limit_train_batches: 300
  gradient_clip_val: 3.0
