"""How near each estimator comes to the true spread of two Gaussian targets that share a covariance."""

import warnings

import torch

import mtl_mwgrad as mw

#: The dimensions, the widest axis over the narrowest, and whether the axes are rotated away from the coordinates.
CASES = [(2, 10, False), (10, 1, False), (10, 10, False), (100, 1, False), (100, 10, True)]
ESTIMATORS = {
    "SVGD": mw.SVGD(),
    "SVGD, standardized": mw.SVGD(standardize=True),
    "Blob": mw.Blob(),
    "Blob, standardized": mw.Blob(standardize=True),
    "Langevin": mw.Langevin(),
}


def spread(estimator: mw.Estimator, dim: int, ratio: float, rotated: bool) -> str:
    """The range, over the true axes, of the particles' deviation over the true one. A star marks a warning."""
    torch.manual_seed(0)
    axes = torch.linalg.qr(torch.randn(dim, dim)).Q if rotated else torch.eye(dim)
    whitening = axes / ratio ** torch.linspace(-0.5, 0.5, dim)
    targets = [mw.Energy(lambda x, at=at: (x @ whitening - at).square().sum(1) / 2) for at in torch.randn(2, dim)]
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = mw.sample(targets, torch.randn(50, dim), estimator, progress=False)
    deviations = (result.particles @ whitening).std(0)
    return f"{deviations.min():.2f} to {deviations.max():.2f}{'*' if raised else ''}"


if __name__ == "__main__":
    print("dimensions, axis ratio, rotated", *ESTIMATORS, sep=" | ")
    for case in CASES:
        print(case, *(spread(estimator, *case) for estimator in ESTIMATORS.values()), sep=" | ", flush=True)
