"""Redraw the pictures of the manual from the examples: python docs/redraw.py [script ...]"""

import io
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).parent

plt.switch_backend("Agg")
plt.show = lambda: None
for script in map(Path, sys.argv[1:] or sorted((DOCS / "examples").glob("*.py"))):
    runpy.run_path(str(script))
    numbers = plt.get_fignums()
    for number in numbers:
        plt.figure(number).savefig(picture := io.BytesIO(), dpi=90)
        name = script.stem + (f"_{number}" if len(numbers) > 1 else "")
        # A palette makes a line drawing a third of the size.
        palette = Image.open(picture).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        palette.save(DOCS / "images" / f"{name}.png", optimize=True)
    plt.close("all")
