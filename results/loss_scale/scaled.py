"""A task whose loss is on another scale."""

from torch import Tensor

from mtl_mwgrad import Classification


class Scaled(Classification):
    """Cross-entropy times `factor`. The metrics are not scaled."""

    def __init__(self, num_classes: int, factor: float) -> None:
        super().__init__(num_classes)
        self.factor = factor

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return self.factor * super().loss(outputs, targets)
