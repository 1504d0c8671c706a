# Masks and depth together, against each alone. docs/maps.md describes the data.
datasets:
  roads:
    data:
      class_path: TableDataModule
      init_args:
        path: datasets/roads/labels.csv
        targets: {mask: segmentation, depth: dense_regression}
        split_column: split
        mirror: false
        num_workers: 0
seeds: [0]
single_task: true
