# The paper's Table 1 at one short budget: 300 steps of the default recipe, with no method tuned.
datasets: [multi_fashion_mnist, multi_mnist, multi_fashion]
methods: [ensemble, mwgrad_blob, mwgrad_svgd, mwgrad_nn, mt_sgd, moo_svgd, mgda]
seeds: [0, 1, 2]
settings:
  data: {init_args: {train_size: 76800}}
  trainer: {max_epochs: 1}
