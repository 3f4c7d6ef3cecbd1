# The released weights paper-fixed-fair, from scratch. Backprop on the smooth SE, and then evolution on the radiated one.
#   cfquant train --config train/paper-fixed-fair.yaml --out runs/paper-fixed-fair
format_version: 3
model:
  model: paper
  quantizer: fixed
  objective: fair
  learning_rate: 0.01
  polish_after: 900
  polish_rate: 0.004
  nudge: 0.05
  pairs: 1
data:
  varied: 0
  diverse: 0.4
  optioned: 0.02
  batch_size: 32
  budgets: [512, 1024, 2048, 4096]
  validation_size: 128
trainer:
  max_steps: 1600
  limit_train_batches: 800
