# The three MWGraD variants with their weights held at 1/2. Their adaptive twins are in ../methods.
datasets:
  multi_fashion_mnist: {data: {class_path: mtl_mwgrad.MultiFashionMNIST}}
methods:
  blob_uniform: {model: {estimator: mtl_mwgrad.Blob, weighting: mtl_mwgrad.Uniform}}
  svgd_uniform: {model: {estimator: mtl_mwgrad.SVGD, weighting: mtl_mwgrad.Uniform}}
  nn_uniform: {model: {estimator: mtl_mwgrad.Critic, weighting: mtl_mwgrad.Uniform, temperature: 0.001}}
seeds: [0, 1, 2]
settings: ../short.yaml
