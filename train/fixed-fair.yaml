# The released second-generation weights for the fixed quantizer and the objective fair.
#   cfquant train --config train/fixed-fair.yaml --out runs/fixed-fair
format_version: 1
model:
  update: joint
  layers: 7
  sweeps: 5
  quantizer: fixed
  objective: fair
  gradient: backprop
  softness: 1.6
  learning_rate: 0.008
data:
  varied: 0.08
  wide: 0.25
  estimated: 0.08
  budgets: [512, 1024, 2048, 4096, 8192]
  batch_size: 64
  validation_size: 256
  seed: 0
trainer:
  max_steps: 3000
  limit_train_batches: 500
  gradient_clip_val: 2.5
