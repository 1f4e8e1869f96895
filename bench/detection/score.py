"""Times pycocotools on an annotation file and a result file, once it has read them."""

import contextlib
import io
import sys
import time

from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

with contextlib.redirect_stdout(io.StringIO()):
    truth = COCO(sys.argv[1])
    judge = COCOeval(truth, truth.loadRes(sys.argv[2]), "bbox")
    start = time.perf_counter()
    judge.evaluate()
    judge.accumulate()
    judge.summarize()
print(f"pycocotools: {time.perf_counter() - start:.1f} s, for an mAP of {judge.stats[0]:.6f}.")
