# The rules of ../sharing/grid.yaml on the frozen embeddings of docs/text_and_photos.md. Each table names the recipe that
# its trial picks, which saves repeating the trial in every run.
datasets:
  fashion:
    recipe: shallow
    data:
      class_path: TableDataModule
      init_args:
        path: datasets/fashion/labels.csv
        targets: {gender: classification, subCategory: classification, articleType: classification,
                  baseColour: classification, season: classification}
        inputs: [file]
        split_column: split
  tweeteval:
    recipe: noisy
    data:
      class_path: TableDataModule
      init_args:
        path: datasets/tables/tweeteval.parquet
        targets: {emotion: classification, irony: classification, offensive: classification, hate: classification,
                  sentiment: classification}
        split_column: split
methods:
  default: []
  FairGrad: {model: {weighting: {class_path: TorchJD, init_args: {name: FairGrad, options: {alpha: 2.0}}}}}
  UPGrad: {model: {weighting: {class_path: TorchJD, init_args: {name: UPGrad}}}}
  FAMO: {model: {weighting: {class_path: TorchJD, init_args: {name: FAMO}}}}
  UW: {model: {weighting: {class_path: TorchJD, init_args: {name: UW}}}}
  plain ensemble: ensemble
seeds: [0]
single_task: true
