# MWGraD-NN: a trained critic estimates the entropy term.
model:
  estimator: mtl_mwgrad.Critic
  weighting: mtl_mwgrad.ProjectedGradient
