"""A committed picture, for a page that is read outside the built site.

Pixels differ between versions of matplotlib, so the file also records what was drawn, for a test to compare.
"""

import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from PIL.PngImagePlugin import PngInfo


def describe(figure: Figure) -> str:
    """The labels and points of a figure of lines."""
    parts = []
    for legend in figure.legends:
        parts += [text.get_text() for text in (legend.get_title(), *legend.get_texts())]
    for ax in figure.axes:
        parts += [ax.get_title(), ax.get_xlabel(), ax.get_ylabel(), *ax.get_legend_handles_labels()[1]]
        for line in ax.lines:
            parts += [line.get_linestyle(), str(line.get_marker())]
            parts += [f"{value:.4f}" for value in np.ravel(line.get_xydata())]
    return " ".join(parts)


def save(figure: Figure, path: Path) -> None:
    buffer, info = io.BytesIO(), PngInfo()
    figure.savefig(buffer, format="png", dpi=100)
    info.add_text("Description", describe(figure), zip=True)
    Image.open(buffer).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True, pnginfo=info)


def description(path: Path) -> str:
    with Image.open(path) as image:
        return image.info["Description"]
