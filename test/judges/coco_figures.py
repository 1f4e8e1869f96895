"""Prints pycocotools' twelve figures and its AP by class, for each pair of annotation and result files.

Results that have masks get a second list, for those.
"""

import contextlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path

from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval


def figures(annotations: str, path: str) -> Iterator[list[float]]:
    results = json.loads(Path(path).read_text())
    for kind, other in (("bbox", "segmentation"), ("segm", "bbox"))[: 1 + ("segmentation" in results[0])]:
        truth = COCO(annotations)
        own = [{key: value for key, value in result.items() if key != other} for result in results]
        judge = COCOeval(truth, truth.loadRes(own), kind)
        judge.evaluate()
        judge.accumulate()
        judge.summarize()
        by_class = judge.eval["precision"][:, :, :, 0, -1].mean(axis=(0, 1))
        yield [*judge.stats.tolist(), *by_class.tolist()]


with contextlib.redirect_stdout(sys.stderr):
    found = [each for pair in zip(sys.argv[1::2], sys.argv[2::2], strict=True) for each in figures(*pair)]
print(json.dumps(found))
