"""Run every demo, and keep the pictures that docs/gallery.md shows."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parent.parent

with tempfile.TemporaryDirectory() as folder:
    for demo in sorted((ROOT / "demos").glob("*.py")):
        print(f"\n{demo.name}", flush=True)
        subprocess.run([sys.executable, demo], cwd=folder, check=True)
    for name in re.findall(r"gallery/(\w+\.png)", (ROOT / "docs/gallery.md").read_text()):
        picture = Image.open(Path(folder, name)).convert("RGB")
        picture.thumbnail((1100 if name == "coastline.png" else 560, 560))
        picture.quantize(255).save(ROOT / "docs/gallery" / name, optimize=True)
