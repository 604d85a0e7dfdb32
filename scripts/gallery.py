"""Run every demo and the tutorial's commands, and keep the pictures that the manual shows."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.spatial import KDTree

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
WIDTHS = {"coastline.png": 1100, "first.png": 700, "report.png": 900}


def with_palette(picture: Image.Image) -> Image.Image:
    """In 256 colours. The common ones keep a map smooth, and the rare ones its colour bar."""
    shares = {Image.Quantize.MEDIANCUT: 128, Image.Quantize.MAXCOVERAGE: 127}
    found = [
        picture.quantize(count, way).getpalette()[: 3 * count] for way, count in shares.items()
    ]
    palette = [255, 255, 255, *found[0], *found[1]]
    nearest = KDTree(np.reshape(palette, (-1, 3))).query(np.asarray(picture))[1]
    result = Image.fromarray(nearest.astype(np.uint8))
    result.putpalette(palette)
    return result


def keep_pictures(page: str, folder: Path) -> None:
    """Shrink those that the page shows, from the folder in which they were made."""
    for target in map(Path, re.findall(r"\]\((\S+\.png)\)", (DOCS / page).read_text())):
        picture = Image.open(folder / target.name).convert("RGB")
        if target.name == "report.png":  # the middle two of its four rows
            picture = picture.crop((0, 0.24 * picture.height, picture.width, 0.75 * picture.height))
        picture.thumbnail((WIDTHS.get(target.name, 560), 700 if target.name in WIDTHS else 560))
        with_palette(picture).save(DOCS / target, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for demo in sorted((ROOT / "demos").glob("*.py")):
            print(f"\n{demo.name}", flush=True)
            subprocess.run([sys.executable, demo], cwd=folder, check=True)
        Path(folder, "demos").symlink_to(ROOT / "demos")
        for lines in re.findall(r"```sh\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL):
            subprocess.run(["sh", "-ec", lines], cwd=folder, check=True)
        for page in ("gallery.md", "tutorial.md"):
            keep_pictures(page, Path(folder))
