# An ensemble of networks that each follow MGDA (Désidéri, 2012).
model:
  estimator: mtl_mwgrad.Independent
  weighting: mtl_mwgrad.PerParticleMinNorm
  update_weights_every: 1  # these weights are solved for each batch
  normalize_gradients: false  # as published
