# A plain deep ensemble on the mean loss: the control.
model:
  estimator: mtl_mwgrad.Independent
  weighting: mtl_mwgrad.Uniform
