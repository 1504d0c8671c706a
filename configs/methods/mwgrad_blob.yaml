# MWGraD-Blob, the default.
model:
  estimator: mtl_mwgrad.Blob
  weighting: mtl_mwgrad.ProjectedGradient
