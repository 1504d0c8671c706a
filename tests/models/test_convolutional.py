import pytest
import torch

import mtl_mwgrad as mw


@pytest.mark.parametrize(
    ("trunk", "smallest"),
    [(mw.LeNet, 20), (mw.ConvNet, 2), (mw.CompactNet, 18), (mw.ResidualBackbone, 18), (mw.FullResolutionBackbone, 32)],
)
def test_an_image_network_takes_every_size_from_its_smallest(trunk, smallest):
    for size in range(smallest, smallest + 12):
        made = trunk(in_channels=3, image_size=size)
        assert made(torch.zeros(2, 3, size, size)).shape == (2, made.feature_dim)
    with pytest.raises(ValueError, match=f"image_size must be a whole number of at least {smallest}"):
        trunk(image_size=smallest - 1)
