# The paper's Table 1 at one short budget. Only the temperature was chosen, in ../temperature.
datasets:
  multi_fashion_mnist: {data: {class_path: mtl_mwgrad.MultiFashionMNIST}}
  multi_mnist: {data: {class_path: mtl_mwgrad.MultiMNIST}}
  multi_fashion: {data: {class_path: mtl_mwgrad.MultiFashion}}
methods: [ensemble, mwgrad_blob, mwgrad_svgd, mwgrad_nn, mt_sgd, moo_svgd, mgda]
seeds: [0, 1, 2]
settings: ../short.yaml
