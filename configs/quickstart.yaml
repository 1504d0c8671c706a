# A minute's training on the bundled sample of Fashion-MNIST. It needs no download.
data:
  class_path: mtl_mwgrad.MultiFashionSample
  init_args: {batch_size: 128, train_size: 6400, val_size: 1000, test_size: 2000}
model:
  trunk: mtl_mwgrad.ConvNet
  optimizer:
    class_path: torch.optim.AdamW
    init_args: {lr: 0.01, weight_decay: 0.05}
  lr_scheduler: mtl_mwgrad.WarmupLinearDecay
trainer:
  max_epochs: 3
