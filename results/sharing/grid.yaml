# The rules that balance tasks, against one network for each task. The tables are those of docs/results.md, and each
# has a `split` column. Each names the recipe that its trial picks, which saves repeating the trial in every run.
datasets:
  qm9:
    recipe: precise
    data:
      class_path: TableDataModule
      init_args:
        path: datasets/tables/qm9.parquet
        targets: {mu: regression, alpha: regression, homo: regression, lumo: regression, r2: regression, cv: regression}
        ignore: [gap, zpve, u0, u, enthalpy, g]
        split_column: split
        log_targets: []
  sarcos:
    recipe: precise
    data:
      class_path: TableDataModule
      init_args:
        path: datasets/tables/sarcos.csv
        targets: {torque1: regression, torque2: regression, torque3: regression, torque4: regression,
                  torque5: regression, torque6: regression, torque7: regression}
        split_column: split
        log_targets: []
methods:
  default: []
  FairGrad: {model: {weighting: {class_path: TorchJD, init_args: {name: FairGrad, options: {alpha: 2.0}}}}}
  UPGrad: {model: {weighting: {class_path: TorchJD, init_args: {name: UPGrad}}}}
  FAMO: {model: {weighting: {class_path: TorchJD, init_args: {name: FAMO}}}}
  UW: {model: {weighting: {class_path: TorchJD, init_args: {name: UW}}}}
  plain ensemble: ensemble
seeds: [0, 1, 2]
single_task: true
