# The most accurate config, the same for all three benchmarks. Stack it on multi_fashion, multi_mnist or
# multi_fashion_mnist.
model:
  backbone:
    class_path: mtl_mwgrad.FullResolutionBackbone
    init_args: {width: 24}
  trunk:
    class_path: mtl_mwgrad.MLP
    init_args: {depth: 1, batch_norm: true}
  gram_space: features
  normalize_gradients: true  # without it, a digit's small gradient takes most of the weight from a garment
  priorities: {bottom_right: 1.25}  # the harder task wherever the two differ
  optimizer:
    class_path: mtl_mwgrad.Muon
    init_args: {lr: 0.02, weight_decay: 0.025}
  lr_scheduler:
    class_path: mtl_mwgrad.WarmupLinearDecay
    init_args: {warmup: 0.03}
trainer:
  max_epochs: 16
