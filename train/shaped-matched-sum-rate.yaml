# The released weights shaped-matched-sum-rate, from scratch. Backprop on the smooth SE.
#   cfquant train --config train/shaped-matched-sum-rate.yaml --out runs/shaped-matched-sum-rate
format_version: 3
model:
  model: shaped
  quantizer: matched
  objective: sum-rate
  learning_rate: 0.004
data:
  varied: 0
  diverse: 0.4
  optioned: 0.05
  batch_size: 12
  budgets: [512, 1024, 2048, 4096]
  validation_size: 512
trainer:
  max_steps: 1200
  limit_train_batches: 1200
