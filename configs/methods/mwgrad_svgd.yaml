# MWGraD-SVGD.
model:
  estimator: mtl_mwgrad.SVGD
  weighting: mtl_mwgrad.ProjectedGradient
