data:
  batch_size: 4
  budgets: null
  file: null
  held_out: 0.2
  noise: null
  power: null
  reading:
    antennas: null
    aps: null
    axes: null
    conjugate: false
    estimate: null
    imag: null
    preset: null
    real: false
    scale: null
    skip_nan: false
    users: null
    variable: null
  scenario:
    angular_spread: null
    antennas: 4
    aps: 3
    bandwidth: 50000000.0
    carrier: 3500000000.0
    height: 10.0
    noise_figure: 5.0
    pilot_power: 0.1
    pilots: null
    power: 2.0
    rician_factor: null
    shadowing: 0.0
    side: 500.0
    users: 3
    wrap_around: false
  seed: 0
  validation_size: 4
  varied: 0.0
  workers: 0
format_version: 1
model:
  layers: 2
  learn: null
  learning_rate: 0.015
  nudge: 0.04
  pairs: 3
  quantizer: null
  start: null
trainer:
  limit_train_batches: 2.0
  max_steps: 2
