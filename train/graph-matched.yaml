# The released GraphNetwork for the matched quantizer.
# After 4,000 steps, a second command brings the learning rate to 0 at step 5,500.
#   cfquant train --config train/graph-matched.yaml --out runs/graph-matched --trainer.max_epochs 4
#   cfquant train --ckpt_path runs/graph-matched/last.ckpt --trainer.max_steps 5500
format_version: 2
model:
  network:
    class_path: cfquant.GraphNetwork
    init_args:
      quantizer: matched
  objective: sum-rate
  learning_rate: 0.003
data:
  varied: 0.15
  wide: 0.25
  budgets: [512, 1024, 2048, 4096, 8192]
  batch_size: 12
  validation_size: 96
  seed: 0
trainer:
  max_steps: 9000
  limit_train_batches: 1000
  gradient_clip_val: 0.25
