# cut.py writes the table. Two epochs are the recipe adapters' own length here; finetune's would be seven.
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
  adapters: {recipe: adapters}
  finetune: {recipe: finetune}
seeds: [0, 1, 2]
