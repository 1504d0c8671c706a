# One larger network that all particles share, with a dense layer for each. Stack it on multi_fashion, multi_mnist or
# multi_fashion_mnist.
model:
  backbone: mtl_mwgrad.ResidualBackbone
  trunk:
    class_path: mtl_mwgrad.MLP
    init_args: {depth: 1, batch_norm: true}
  gram_space: features
trainer:
  max_epochs: 9
