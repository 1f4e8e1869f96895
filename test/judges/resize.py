"""Prints the SHA-256 of a picture's bytes after Pillow's bilinear filter, for each WIDTHxHEIGHT."""

import hashlib
import sys

from PIL import Image

picture = Image.open(sys.argv[1]).convert("RGB")
for size in sys.argv[2:]:
    width, height = map(int, size.split("x"))
    print(hashlib.sha256(picture.resize((width, height), Image.Resampling.BILINEAR).tobytes()).hexdigest())
