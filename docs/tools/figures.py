"""A Sphinx extension that hands each block with a caption to matplotlib's plot directive."""

import re
import shutil
import textwrap
from pathlib import Path

from docutils import nodes
from matplotlib.sphinxext.plot_directive import PlotDirective
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.errors import ExtensionError

from .blocks import BLOCK

DIRECTIVE = """
````{{eval-rst}}
.. numbered-plot::
   :context: {context}
   :alt: {alt}
   :caption: {caption}

{code}
````
"""


class NumberedPlot(PlotDirective):
    """MyST gives every directive a document of its own, so matplotlib would write each figure to the same file."""

    def run(self) -> list[nodes.Node]:
        document = self.state.document
        document["_plot_counter"] = document.settings.env.new_serialno("plot")
        return super().run()


def add_plots(app: Sphinx, docname: str, source: list[str]) -> None:
    """Each figure runs the code since the previous one, so nothing after a page's last figure is run."""
    waiting: list[str] = []
    context = "reset"

    def with_plot(block: re.Match[str]) -> str:
        nonlocal context
        waiting.append(block["code"])
        if block["caption"] is None:
            return block[0]
        alt = " ".join(block["caption"].split())
        caption = re.sub(r"([\\*`_|])", r"\\\1", alt)
        code = textwrap.indent("".join(waiting), "   ")
        plot = DIRECTIVE.format(context=context, alt=alt, caption=caption, code=code)
        waiting.clear()
        context = "close-figs"
        return block[0] + plot

    source[0] = BLOCK.sub(with_plot, source[0])


def stop_on_failure(app: Sphinx, doctree: nodes.document) -> None:
    """The directive only warns when code fails, which would publish a page without its figure."""
    for message in doctree.findall(nodes.system_message):
        if "Exception occurred in plotting" in message.astext():
            raise ExtensionError(f"A code block of {app.env.docname} failed.\n{message.astext()}")


def use_empty_folder(app: Sphinx, config: Config) -> None:
    """Files that pages write go into the build folder."""
    folder = Path(app.doctreedir, "written_by_pages")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    config.plot_working_directory = str(folder)


def setup(app: Sphinx) -> None:
    app.setup_extension("matplotlib.sphinxext.plot_directive")
    app.add_directive("numbered-plot", NumberedPlot)
    app.connect("config-inited", use_empty_folder)
    app.connect("source-read", add_plots)
    app.connect("doctree-read", stop_on_failure)
