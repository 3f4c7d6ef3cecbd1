# The released weights shaped-matched-fair, from scratch. Backprop on the smooth SE, and then evolution on the radiated one.
#   cfquant train --config train/shaped-matched-fair.yaml --out runs/shaped-matched-fair
format_version: 3
model:
  model: shaped
  quantizer: matched
  objective: fair
  learning_rate: 0.004
  polish_after: 1000
  polish_rate: 0.001
  nudge: 0.1
  pairs: 2
  nudged: [tweaks]
data:
  varied: 0
  diverse: 0.55
  optioned: 0.04
  batch_size: 16
  budgets: [512, 1024, 2048, 4096]
  validation_size: 512
trainer:
  max_steps: 1800
  limit_train_batches: 1800
