# Wider networks, trained for longer. Stack it on multi_fashion, multi_mnist or multi_fashion_mnist.
model:
  trunk:
    class_path: mtl_mwgrad.ConvNet
    init_args: {width: 24}
  num_particles: 3  # fewer than the default, which leaves more time for each
trainer:
  max_epochs: 12
