# The released weights shaped-matched-fair, from scratch. Backprop on the smooth SE.
#   cfquant train --config train/shaped-matched-fair.yaml --out runs/shaped-matched-fair
format_version: 3
model:
  model: shaped
  quantizer: matched
  objective: fair
  learning_rate: 0.0015
data:
  varied: 0
  diverse: 0.3
  optioned: 0.05
  batch_size: 12
  budgets: [512, 1024, 2048, 4096]
  validation_size: 256
trainer:
  max_steps: 900
  limit_train_batches: 300
