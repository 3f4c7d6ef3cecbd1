# A small network from scratch, for the paper's size alone, in about a minute.
# It has half the default's rounds, so there is something to learn.
#   cfquant train --config train/short.yaml
format_version: 3
model:
  quantizer: matched
  layers: 4
  rounds: 2
  learning_rate: 0.01
data:
  varied: 0
  budgets: [512, 1024, 2048, 4096]
  batch_size: 8
  validation_size: 64
trainer:
  max_steps: 500
  limit_train_batches: 250
