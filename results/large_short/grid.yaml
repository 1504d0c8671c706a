# large.yaml with half its epochs and twice its weight decay.
datasets: [multi_fashion_mnist, multi_mnist, multi_fashion]
methods: {default: []}
seeds: [0]
settings:
  model:
    backbone:
      class_path: mtl_mwgrad.FullResolutionBackbone
      init_args: {width: 24}
    trunk:
      class_path: mtl_mwgrad.MLP
      init_args: {depth: 1, batch_norm: true}
    gram_space: features
    normalize_gradients: true
    priorities: {bottom_right: 1.25}
    optimizer:
      class_path: mtl_mwgrad.Muon
      init_args: {lr: 0.02, weight_decay: 0.05}
    lr_scheduler:
      class_path: mtl_mwgrad.WarmupLinearDecay
      init_args: {warmup: 0.03}
  trainer: {max_epochs: 8, check_val_every_n_epoch: 4}
