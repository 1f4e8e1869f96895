"""Prints the SHA-256 of a picture's bytes after Pillow's bilinear filter, for each WIDTHxHEIGHT."""

import hashlib
import sys

from PIL import Image

picture = Image.open(sys.argv[1]).convert("RGB")
for size in sys.argv[2:]:
    width, height = map(int, size.split("x"))
    # Rows first, as in SeetaDet's time. Pillow 13 does the columns first where the height shrinks far more.
    wide = picture.resize((width, picture.height), Image.Resampling.BILINEAR)
    print(hashlib.sha256(wide.resize((width, height), Image.Resampling.BILINEAR).tobytes()).hexdigest())
