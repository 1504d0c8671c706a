# MT-SGD (Phan et al., 2022).
model:
  estimator: mtl_mwgrad.SVGD
  weighting: mtl_mwgrad.MinNorm
  update_weights_every: 1  # these weights are solved for each batch
  normalize_gradients: false  # as published
