# MOO-SVGD (Liu et al., 2021).
model:
  estimator: mtl_mwgrad.SVGD
  weighting: mtl_mwgrad.PerParticleMinNorm
  update_weights_every: 1  # these weights are solved for each batch
  normalize_gradients: false  # as published
