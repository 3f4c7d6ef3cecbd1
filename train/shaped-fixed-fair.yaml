# The released weights shaped-fixed-fair, from scratch. Backprop on the smooth SE, and then evolution on the radiated one.
#   cfquant train --config train/shaped-fixed-fair.yaml --out runs/shaped-fixed-fair
format_version: 3
model:
  model: shaped
  quantizer: fixed
  objective: fair
  learning_rate: 0.005
  polish_after: 1000
  polish_rate: 0.0012
  nudge: 0.1
  pairs: 2
  nudged: [tweaks, head.closing]
data:
  varied: 0
  diverse: 0.55
  optioned: 0.04
  batch_size: 16
  budgets: [512, 1024, 2048, 4096]
  validation_size: 512
trainer:
  max_steps: 2600
  limit_train_batches: 2600
