# The released weights paper-fixed-sum-rate, from scratch. Backprop on the smooth SE, and then evolution on the radiated one.
#   cfquant train --config train/paper-fixed-sum-rate.yaml --out runs/paper-fixed-sum-rate
format_version: 3
model:
  model: paper
  quantizer: fixed
  objective: sum-rate
  learning_rate: 0.01
  polish_after: 1200
  polish_rate: 0.004
  nudge: 0.05
  pairs: 1
data:
  varied: 0
  diverse: 0.4
  optioned: 0.05
  batch_size: 32
  budgets: [512, 1024, 2048, 4096]
  validation_size: 128
trainer:
  max_steps: 2400
  limit_train_batches: 600
