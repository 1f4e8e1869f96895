"""Saves 36 MB of rows that each hold their own number, in both of NumPy's ways."""

import sys

import numpy as np

arrays = {
    "rows": np.arange(9000, dtype=">i4").repeat(1000).reshape(9000, 1000),
    "names": np.array(["a", "bc"]),
}
np.savez(f"{sys.argv[1]}/plain.npz", **arrays)
np.savez_compressed(f"{sys.argv[1]}/packed.npz", **arrays)
