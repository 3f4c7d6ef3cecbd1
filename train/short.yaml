# The network from scratch, for the paper's size alone, in about two minutes.
#   cfquant train --config train/short.yaml
format_version: 2
model:
  learning_rate: 0.012
  pairs: 1
  nudge: 0.04
data:
  varied: 0
  budgets: [512, 1024, 2048, 4096]
  batch_size: 64
  validation_size: 64
trainer:
  max_steps: 600
  limit_train_batches: 200
