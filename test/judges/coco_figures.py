"""Prints pycocotools' twelve figures and its AP by class, for each pair of annotation and result files."""

import contextlib
import json
import sys

from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval


def figures(annotations: str, results: str) -> list[float]:
    truth = COCO(annotations)
    judge = COCOeval(truth, truth.loadRes(results), "bbox")
    judge.evaluate()
    judge.accumulate()
    judge.summarize()
    by_class = judge.eval["precision"][:, :, :, 0, -1].mean(axis=(0, 1))
    return [*judge.stats.tolist(), *by_class.tolist()]


with contextlib.redirect_stdout(sys.stderr):
    found = [figures(*pair) for pair in zip(sys.argv[1::2], sys.argv[2::2], strict=True)]
print(json.dumps(found))
