# Two overlaid digits.
data:
  class_path: mtl_mwgrad.MultiMNIST
model:
  trunk: mtl_mwgrad.CompactNet
  normalize_gradients: false  # the two losses are alike, and validation is no better with it
  optimizer:
    class_path: mtl_mwgrad.Muon
    init_args: {lr: 0.02, weight_decay: 0.05}
  lr_scheduler: mtl_mwgrad.WarmupLinearDecay
trainer:
  max_epochs: 7
