# The released second-generation weights for the matched quantizer and the objective sum-rate.
#   cfquant train --config train/matched-sum-rate.yaml --out runs/matched-sum-rate
format_version: 2
model:
  generation: 2
  layers: 6
  sweeps: 1
  quantizer: matched
  objective: sum-rate
  gradient: backprop
  softness: 0.5
  learning_rate: 0.01
data:
  varied: 0.08
  wide: 0.25
  estimated: 0.08
  known_gain: false
  budgets: [512, 1024, 2048, 4096, 8192]
  batch_size: 48
  validation_size: 256
  seed: 0
trainer:
  max_steps: 2500
  limit_train_batches: 500
  gradient_clip_val: 0.25
