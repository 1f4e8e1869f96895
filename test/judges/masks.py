"""Prints pycocotools' compressed run lengths for the polygons of each object in a JSON file."""

import json
import sys
from pathlib import Path

from pycocotools import mask


def counts(polygons: list[list[float]], height: int, width: int) -> str:
    return mask.merge(mask.frPyObjects(polygons, height, width))["counts"].decode()


print(json.dumps([counts(**entry) for entry in json.loads(Path(sys.argv[1]).read_text())]))
