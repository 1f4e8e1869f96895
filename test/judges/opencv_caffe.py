"""opencv_caffe.py NET WEIGHTS INPUTS OUTPUTS: saves the tops that OpenCV's Caffe reader gives, in order."""

from __future__ import annotations

import re
import sys
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

Blob = NDArray[np.float32]


class CropCenter:
    """OpenCV lacks this layer, and drops fields that it does not know, so the margins come as offsets."""

    def __init__(self, params: dict[str, list[int]], _blobs: object) -> None:
        self.margins = params["offset"]

    def getMemoryShapes(self, shapes: list[list[int]]) -> list[list[int]]:
        return [[size - 2 * margin for size, margin in zip(shapes[0], self.margins)]]

    def forward(self, bottoms: list[Blob]) -> list[Blob]:
        kept = (slice(margin, size - margin) for size, margin in zip(bottoms[0].shape, self.margins))
        return [np.ascontiguousarray(bottoms[0][tuple(kept)])]


def in_opencvs_layers(text: str) -> str:
    text = text.replace('"DepthwiseConvolution"', '"Convolution"')
    text = re.sub(
        r"crop_center(_param\s*{[^}]*)", lambda m: "crop" + m[1].replace("crop_size", "offset"), text
    )
    # OpenCV's Axpy scales its third bottom, where SENet's scales the second.
    bottom = r'(\s*bottom: "[^"]*")'
    return re.sub(r'("Axpy")' + 3 * bottom, r"\1\2\4\3", text)


prototxt, weights, inputs, outputs = (Path(path) for path in sys.argv[1:])
cv2.setNumThreads(1)
cv2.dnn_registerLayer("CropCenter", CropCenter)
layers = in_opencvs_layers(prototxt.read_text()).encode()
net = cv2.dnn.readNetFromCaffe(np.frombuffer(layers, np.uint8), np.fromfile(weights, np.uint8))
for name, value in np.load(inputs).items():
    net.setInput(value, name)
np.savez(outputs, *net.forward(net.getUnconnectedOutLayersNames()))
