# Whether each benchmark's config should normalise the gradients: 300 steps of that config, judged on validation.
datasets: [multi_fashion, multi_fashion_mnist, multi_mnist]
methods:
  normalised: {model: {normalize_gradients: true}}
  raw: {model: {normalize_gradients: false}}
seeds: [0]
split: val
settings:
  data: {init_args: {train_size: 76800}}
  trainer: {max_epochs: 1, precision: 32-true}
