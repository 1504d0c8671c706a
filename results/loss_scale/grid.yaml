# The garment's loss is a hundred times the digit's. Run it from the repository's root, so that scaled.py is found.
datasets:
  multi_fashion_mnist:
    data: {class_path: mtl_mwgrad.MultiFashionMNIST}
    model:
      tasks:
        top_left: {class_path: mtl_mwgrad.Classification, init_args: {num_classes: 10}}
        bottom_right: {class_path: results.loss_scale.scaled.Scaled, init_args: {num_classes: 10, factor: 100}}
methods:
  ensemble: ensemble
  mwgrad_blob: mwgrad_blob
  blob_every_step: [mwgrad_blob, {model: {update_weights_every: 1}}]
  default: []
seeds: [0, 1, 2]
settings: ../short.yaml
