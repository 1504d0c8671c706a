# The short budget that the comparisons share: 300 steps. There is no validation, so the final state is tested.
data:
  init_args: {batch_size: 128, train_size: 38400, val_size: 0}
model:
  trunk: mtl_mwgrad.ConvNet
  optimizer:
    class_path: torch.optim.AdamW
    init_args: {lr: 0.01, weight_decay: 0.05}
  lr_scheduler: mtl_mwgrad.WarmupLinearDecay
trainer:
  max_epochs: 1
  precision: 32-true
