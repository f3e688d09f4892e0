"""A page's code blocks: a python fence, then optionally its output, and its figure's caption or file."""

import contextlib
import io
import re
from collections.abc import Iterator

from matplotlib import pyplot
from matplotlib.figure import Figure

BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n<!-- figure: (?P<caption>.*?) -->\n|\n!\[[^\]]+\]\((?P<image>[^)]+)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


def run_blocks(text: str, name: str) -> Iterator[tuple[re.Match[str], str, list[Figure]]]:
    """Run the blocks in one namespace, and yield each with what it printed and the figures it left open."""
    namespace = {"__name__": "page"}
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback give the line of the page.
        code = "\n" * text.count("\n", 0, block.start("code")) + block["code"]
        pyplot.close("all")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, name, "exec"), namespace)
        yield block, printed.getvalue(), [pyplot.figure(number) for number in pyplot.get_fignums()]
    pyplot.close("all")
