# The controls of ../adapters, on its table and with one seed.
datasets:
  tweeteval:
    data:
      class_path: TableDataModule
      init_args:
        path: datasets/tables/tweeteval_small.parquet
        targets: {emotion: classification, irony: classification, offensive: classification}
        split_column: split
settings: {trainer: {max_epochs: 2, precision: bf16-mixed}}
methods:
  one set: {recipe: adapters, model: {num_particles: 1}}
  no repulsion: {recipe: adapters, model: {estimator: Independent}}
seeds: [0]
