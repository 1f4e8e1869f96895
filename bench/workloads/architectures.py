"""The networks whose training steps are timed. Each but RetinaNet tells ten classes apart."""

from collections import OrderedDict
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import nn
from torchvision import models, ops
from torchvision.models.detection import backbone_utils, retinanet

CLASSES = 10


def small_cnn() -> nn.Module:
    """Its weights have the names that they have in networks.ts."""
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    for index, (inputs, outputs) in enumerate([(1, 32), (32, 64)], 1):
        layers[f"conv{index}"] = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
        layers[f"bn{index}"] = nn.BatchNorm2d(outputs)
        layers[f"relu{index}"] = nn.ReLU(inplace=True)
        layers[f"pool{index}"] = nn.MaxPool2d(2)
    layers["flatten"] = nn.Flatten()
    layers["fc"] = nn.Linear(64 * 7 * 7, CLASSES)
    return nn.Sequential(layers)


def video_cnn() -> nn.Module:
    def stage(inputs: int, outputs: int, stride: int) -> list[nn.Module]:
        convolution = nn.Conv3d(inputs, outputs, 3, stride, padding=1, bias=False)
        return [convolution, nn.BatchNorm3d(outputs), nn.ReLU(inplace=True)]

    stages = [*stage(3, 32, 1), *stage(32, 64, 2), *stage(64, 64, 1)]
    return nn.Sequential(*stages, nn.AdaptiveAvgPool3d(1), nn.Flatten(), nn.Linear(64, CLASSES))


class UNet(nn.Module):
    """It gives a class for each pixel."""

    def __init__(self) -> None:
        super().__init__()
        self.down1, self.down2 = self.block(3, 32), self.block(32, 64)
        self.bottom = self.block(64, 128)
        self.up2, self.up1 = self.block(128 + 64, 64), self.block(64 + 32, 32)
        self.head = nn.Conv2d(32, CLASSES, 1)

    @staticmethod
    def block(inputs: int, outputs: int) -> nn.Module:
        return nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1), nn.GroupNorm(8, outputs), nn.SiLU())

    @staticmethod
    def joined(coarse: torch.Tensor, fine: torch.Tensor) -> torch.Tensor:
        return torch.cat([F.interpolate(coarse, scale_factor=2, mode="bilinear"), fine], 1)

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        full = self.down1(image)
        half = self.down2(F.max_pool2d(full, 2))
        quarter = self.bottom(F.max_pool2d(half, 2))
        return self.head(self.up1(self.joined(self.up2(self.joined(quarter, half)), full)))


class Crnn(nn.Module):
    """It reads pictures that are 32 pixels high, and gives logits as `[steps, batch, classes]`."""

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(*self.stage(1, 32, 2), *self.stage(32, 64, 2), *self.stage(64, 128, 1))
        self.sequence = nn.LSTM(128 * 4, 128, num_layers=2, bidirectional=True)
        self.head = nn.Linear(2 * 128, CLASSES + 1)

    @staticmethod
    def stage(inputs: int, outputs: int, narrowing: int) -> list[nn.Module]:
        convolution = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
        return [convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True), nn.MaxPool2d((2, narrowing))]

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        columns = self.features(image).flatten(1, 2).permute(2, 0, 1)
        return self.head(self.sequence(columns)[0])


class Bert(nn.Module):
    """Of BERT-mini's sizes. It classifies up to 128 tokens by the first. Token 0 is padding."""

    def __init__(self, width: int = 256) -> None:
        super().__init__()
        self.words, self.positions = nn.Embedding(30522, width), nn.Embedding(128, width)
        self.norm = nn.LayerNorm(width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, "gelu", batch_first=True) for _ in range(4)
        )
        self.head = nn.Sequential(nn.Linear(width, width), nn.Tanh(), nn.Linear(width, CLASSES))

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        x = self.norm(self.words(tokens) + self.positions(torch.arange(tokens.shape[1])))
        for layer in self.layers:
            x = layer(x, src_key_padding_mask=tokens == 0)
        return self.head(x[:, 0])


class RetinaNet(nn.Module):
    """On a ResNet-18 with frozen norms. It gives each anchor's logits of 80 classes, and its box deltas."""

    def __init__(self) -> None:
        super().__init__()
        self.backbone = backbone_utils.resnet_fpn_backbone(
            backbone_name="resnet18",
            weights=None,
            returned_layers=[2, 3, 4],
            extra_blocks=ops.feature_pyramid_network.LastLevelP6P7(256, 256),
        )
        self.head = retinanet.RetinaNetHead(256, num_anchors=9, num_classes=80)

    def forward(self, image: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        results = self.head(list(self.backbone(image).values()))
        return results["cls_logits"], results["bbox_regression"]


def vit() -> nn.Module:
    model = models.VisionTransformer(
        224, patch_size=16, num_layers=6, num_heads=3, hidden_dim=192, mlp_dim=768, num_classes=CLASSES
    )
    # torchvision starts the head at zero, which would leave every other gradient zero too.
    nn.init.normal_(model.heads.head.weight, std=0.02)
    return model


# Dropout and stochastic depth are off: two libraries cannot draw the same masks.
ARCHITECTURES: dict[str, Callable[[], nn.Module]] = {
    "small-cnn": small_cnn,
    "resnet-18": lambda: models.resnet18(num_classes=CLASSES),
    "resnet-50": lambda: models.resnet50(num_classes=CLASSES),
    "mobilenet-v2": lambda: models.mobilenet_v2(num_classes=CLASSES, dropout=0.0),
    "efficientnet-b0": lambda: models.efficientnet_b0(
        num_classes=CLASSES, dropout=0.0, stochastic_depth_prob=0.0
    ),
    "u-net": UNet,
    "vit": vit,
    "video-cnn": video_cnn,
    "crnn": Crnn,
    "bert": Bert,
    "retinanet": RetinaNet,
}
