"""The mathematics on plain tensors: kernels, estimators and weight rules."""
