# The one choice made for each estimator: two temperatures, 150 steps, judged on validation.
datasets:
  multi_fashion_mnist: {data: {class_path: mtl_mwgrad.MultiFashionMNIST}}
methods:
  svgd_0.01: {model: {estimator: mtl_mwgrad.SVGD, temperature: 0.01}}
  svgd_0.001: {model: {estimator: mtl_mwgrad.SVGD, temperature: 0.001}}
  blob_0.01: {model: {estimator: mtl_mwgrad.Blob, temperature: 0.01}}
  blob_0.001: {model: {estimator: mtl_mwgrad.Blob, temperature: 0.001}}
  nn_0.01: {model: {estimator: mtl_mwgrad.Critic, temperature: 0.01}}
  nn_0.001: {model: {estimator: mtl_mwgrad.Critic, temperature: 0.001}}
split: val
settings:
  - ../short.yaml
  - data: {init_args: {train_size: 19200, val_size: 10000}}
    model: {normalize_gradients: false}
