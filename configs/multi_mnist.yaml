# Two overlaid digits.
data:
  class_path: mtl_mwgrad.MultiMNIST
model:
  trunk: mtl_mwgrad.ConvNet
  optimizer:
    class_path: torch.optim.AdamW
    init_args: {lr: 0.01, weight_decay: 0.05}
  lr_scheduler: mtl_mwgrad.WarmupLinearDecay
trainer:
  max_epochs: 12
