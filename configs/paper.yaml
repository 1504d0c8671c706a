# The paper's set-up. Stack it on multi_fashion, multi_mnist or multi_fashion_mnist.
# The paper names no optimiser, so this is Adam at its usual rate.
data:
  init_args: {batch_size: 256, fresh_overlays: false}
model:
  trunk: mtl_mwgrad.LeNet
  num_particles: 5
  update_weights_every: 1
  normalize_gradients: false
  optimizer:
    class_path: torch.optim.Adam
    init_args: {lr: 0.001, weight_decay: 0}
  lr_scheduler: null
trainer:
  max_epochs: 100
  precision: 32-true
