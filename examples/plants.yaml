# Three tasks on a table of 400 simulated plants. From the repository's root:
#   python train.py --config examples/plants.yaml
data:
  class_path: mtl_mwgrad.TableDataModule
  init_args:
    path: examples/plants.csv
    targets:
      height: regression
      habit: classification
      flowers: binary
