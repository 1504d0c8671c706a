# MWGraD-Blob. The default is this with normalised gradients.
model:
  estimator: mtl_mwgrad.Blob
  weighting: mtl_mwgrad.ProjectedGradient
  normalize_gradients: false  # as published
