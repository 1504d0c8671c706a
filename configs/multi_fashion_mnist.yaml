# A digit overlaid on a garment.
data:
  class_path: mtl_mwgrad.MultiFashionMNIST
model:
  trunk: mtl_mwgrad.ConvNet
  normalize_gradients: false  # the two losses are alike, and validation is no better with it
  optimizer:
    class_path: mtl_mwgrad.Muon
    init_args: {lr: 0.02, weight_decay: 0.05}
  lr_scheduler: mtl_mwgrad.WarmupLinearDecay
trainer:
  max_epochs: 8
