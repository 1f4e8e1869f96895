"""Prints scikit-learn's metrics for a JSON file of masks, or of labels with their scores."""

import json
import sys
from pathlib import Path

import numpy as np
from sklearn import metrics


def of_masks(truth: list[int], called: list[int]) -> dict[str, object]:
    counted = np.array(truth) != 255
    pair = np.array(truth)[counted], np.array(called)[counted]
    return {
        "mIoU": metrics.jaccard_score(*pair, average="macro"),
        "IoU": metrics.jaccard_score(*pair, average=None).tolist(),
        "pixelAccuracy": metrics.accuracy_score(*pair),
    }


def of_labels(targets: list[list[int]], scores: list[list[float]]) -> dict[str, object]:
    return {
        "mAP": metrics.average_precision_score(targets, scores),
        "AP": metrics.average_precision_score(targets, scores, average=None).tolist(),
    }


given = json.loads(Path(sys.argv[1]).read_text())
print(json.dumps(of_masks(**given) if "truth" in given else of_labels(**given)))
