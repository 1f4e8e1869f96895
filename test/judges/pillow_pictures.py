"""Writes many kinds of picture into a folder, each with the RGB bytes or labels that Pillow reads."""

import io
import struct
import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageCms

WIDTH, HEIGHT = 21, 13


def bitmap(depth: int, compression: int, table: bytes, pixels: bytes, height: int = HEIGHT) -> bytes:
    """Pillow reads more kinds of BMP than it writes."""
    colours = len(table) // 4 if depth <= 8 else 0
    header = struct.pack(
        "<IiiHHIIiiII", 40, WIDTH, height, 1, depth, compression, len(pixels), 0, 0, colours, 0
    )
    offset = 14 + len(header) + len(table)
    return b"BM" + struct.pack("<III", offset + len(pixels), 0, offset) + header + table + pixels


def saved(picture: Image.Image, kind: str, **options: object) -> bytes:
    file = io.BytesIO()
    picture.save(file, kind, **options)
    return file.getvalue()


def swapped_profile() -> bytes:
    """sRGB with its red and blue exchanged, so that applying it shows."""
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    return profile.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")


def pictures(random: np.random.Generator) -> dict[str, bytes]:
    rgb = Image.fromarray(random.integers(0, 256, (HEIGHT, WIDTH, 3), np.uint8))
    cmyk = Image.frombytes("CMYK", rgb.size, random.bytes(4 * WIDTH * HEIGHT))
    runs = b"\x09\x12\x00\x04\x01\x02\x03\x04\x08\x0b\x00\x00" * HEIGHT + b"\x00\x01"
    nibbles = b"\x09\x12\x00\x04\x34\x56\x08\xb7\x00\x00" * HEIGHT + b"\x00\x01"
    return {
        **{f"{mode}.bmp": saved(rgb.convert(mode), "BMP") for mode in ("1", "L", "P", "RGB", "RGBA")},
        "4-bits.bmp": bitmap(4, 0, random.bytes(64), random.bytes(12 * HEIGHT)),
        "555.bmp": bitmap(16, 0, b"", random.bytes(44 * HEIGHT)),
        "565.bmp": bitmap(16, 3, struct.pack("<III", 0xF800, 0x7E0, 0x1F), random.bytes(44 * HEIGHT)),
        "top-down.bmp": bitmap(24, 0, b"", random.bytes(64 * HEIGHT), -HEIGHT),
        "rle8.bmp": bitmap(8, 1, random.bytes(1024), runs),
        "rle4.bmp": bitmap(4, 2, random.bytes(64), nibbles),
        "bitmap.jpg": saved(rgb, "BMP"),
        **{
            f"{mode}.tif": saved(rgb.convert(mode), "TIFF", compression="tiff_lzw")
            for mode in ("1", "L", "P", "RGB")
        },
        "cmyk.tif": saved(cmyk, "TIFF"),
        "frames.gif": saved(rgb, "GIF", save_all=True, append_images=[rgb.rotate(180)]),
        "cmyk.jpg": saved(cmyk, "JPEG"),
        "plain.jpg": saved(rgb, "JPEG", subsampling=0),
        "progressive.jpg": saved(rgb, "JPEG", subsampling=0, progressive=True),
        "profile.jpg": saved(rgb, "JPEG", subsampling=0, icc_profile=swapped_profile()),
        "profile.png": saved(rgb, "PNG", icc_profile=swapped_profile()),
        "profile.webp": saved(rgb, "WEBP", lossless=True, icc_profile=swapped_profile()),
    }


def masks(random: np.random.Generator) -> dict[str, bytes]:
    files = {}
    for bits in (1, 2, 4, 8):
        labels = Image.fromarray(random.integers(0, 2**bits, (HEIGHT, WIDTH), np.uint8))
        labels.putpalette(random.bytes(3 * 2**bits))
        files[f"palette-{bits}.png"] = saved(labels, "PNG", bits=bits, transparency=0)
    levels = random.integers(0, 256, (HEIGHT, WIDTH), np.uint8)
    files["16-bits.png"] = saved(Image.fromarray(levels.astype(np.uint16)), "PNG")
    return files | {
        f"{mode}.png": saved(Image.fromarray(levels).convert(mode), "PNG") for mode in ("L", "LA", "RGB")
    }


def main(root: Path) -> None:
    random = np.random.default_rng(0)
    for folder, files in (("pictures", pictures(random)), ("masks", masks(random))):
        (root / folder).mkdir()
        for name, contents in files.items():
            picture = Image.open(io.BytesIO(contents))
            values = (
                np.atleast_3d(picture)[..., 0] if folder == "masks" else np.asarray(picture.convert("RGB"))
            )
            (root / folder / name).write_bytes(contents)
            (root / folder / f"{name}.raw").write_bytes(values.astype(np.uint8).tobytes())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
