"""The figures of a pass over data, and conformal calibration. Nothing here imports Lightning."""
