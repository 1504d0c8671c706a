# MWGraD-SVGD.
model:
  estimator: mtl_mwgrad.SVGD
  weighting: mtl_mwgrad.ProjectedGradient
  normalize_gradients: false  # as published
