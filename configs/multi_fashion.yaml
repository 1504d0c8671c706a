# Two overlaid garments.
data:
  class_path: mtl_mwgrad.MultiFashion
model:
  trunk: mtl_mwgrad.ConvNet
  optimizer:
    class_path: mtl_mwgrad.Muon
    init_args: {lr: 0.02, weight_decay: 0.05}
  lr_scheduler: mtl_mwgrad.WarmupLinearDecay
trainer:
  max_epochs: 6
