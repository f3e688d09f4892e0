"""Run pages and rewrite the output and images under their blocks: python -m docs.tools.refresh docs/tutorial.md"""

import argparse
import os
import tempfile
from pathlib import Path

from . import images
from .blocks import run_blocks


def refresh(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    for block, printed, figures in reversed(list(run_blocks(text, str(page)))):
        if block["image"]:
            images.save(figures[0], page.parent / block["image"])
        if block["output"] is not None:
            output = "".join(line.rstrip() + "\n" for line in printed.rstrip().splitlines())
            text = text[: block.start("output")] + output + text[block.end("output") :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=lambda name: Path(name).resolve())
    home = Path.cwd()
    for page in parser.parse_args().pages:
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)
            try:
                refresh(page)
            finally:
                os.chdir(home)
