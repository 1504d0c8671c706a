"""Two of torchvision's FCOS detectors learn to find a bright square. Their three losses need no weights."""

import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader
from torchvision.models.detection import FCOS
from torchvision.models.detection.anchor_utils import AnchorGenerator
from torchvision.ops import box_iou

from mtl_mwgrad import ParticleModule


def make_detector():
    backbone = nn.Sequential(nn.Conv2d(3, 32, 8, stride=4, padding=2), nn.ReLU())
    backbone.out_channels = 32
    anchors = AnchorGenerator(sizes=((4,),), aspect_ratios=((1.0,),))
    return FCOS(backbone, num_classes=2, min_size=32, max_size=32, anchor_generator=anchors)


def losses(detector, batch):
    images, targets = batch
    return detector(images, targets)  # it names its losses itself


def picture():
    left, top = torch.randint(16, (2,)).tolist()
    side = int(torch.randint(8, 16, ()))
    image = 0.3 * torch.rand(3, 32, 32)
    image[:, top : top + side, left : left + side] += 0.7
    return image, {"boxes": torch.tensor([[left, top, left + side, top + side]]).float(), "labels": torch.tensor([1])}


def loader(count):
    return DataLoader([picture() for _ in range(count)], 4, collate_fn=lambda rows: tuple(zip(*rows, strict=True)))


if __name__ == "__main__":
    torch.manual_seed(0)
    model = ParticleModule(make_detector, losses, num_particles=2)
    Trainer(max_epochs=1, logger=False, enable_checkpointing=False).fit(model, loader(480), loader(16))
    print(dict(zip(model.loss_names, model.weights.tolist(), strict=True)))

    image, target = picture()
    for index in range(2):
        (found,) = model.network(index)([image])
        print(f"particle {index}: its best box has an IoU of {box_iou(found['boxes'][:1], target['boxes']).item():.2f}")
