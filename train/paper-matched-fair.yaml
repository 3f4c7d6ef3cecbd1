# The released weights paper-matched-fair, from scratch. Backprop on the smooth SE.
#   cfquant train --config train/paper-matched-fair.yaml --out runs/paper-matched-fair
format_version: 3
model:
  model: paper
  quantizer: matched
  objective: fair
  learning_rate: 0.01
data:
  varied: 0
  diverse: 0.5
  optioned: 0.02
  batch_size: 32
  budgets: [512, 1024, 2048, 4096]
  validation_size: 128
trainer:
  max_steps: 900
  limit_train_batches: 900
