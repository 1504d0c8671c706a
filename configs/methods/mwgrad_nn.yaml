# MWGraD-NN: a trained critic estimates the entropy term.
model:
  estimator: mtl_mwgrad.Critic
  weighting: mtl_mwgrad.ProjectedGradient
  temperature: 0.001  # its entropy term acts on the parameters, and at the default 0.01 it costs accuracy
  normalize_gradients: false  # as published
