# A mask, a map of values and a class for each photo. From the repository's root:
#   python examples/dense.py
#   python train.py --config examples/dense.yaml
data:
  class_path: mtl_mwgrad.TableDataModule
  init_args:
    path: runs/overlays/labels.csv
    targets:
      garments: segmentation
      top_left: dense_regression
      top_left_kind: classification
    ignore_index: {top_left: -1}  # 0 is a real brightness, and no pixel is unlabelled
