"""Sphinx settings. Build with: python -m sphinx docs docs/_build"""

import re
import sys
from pathlib import Path

from gamemetrics import __version__

sys.path.insert(0, str(Path(__file__).parent))

project = "gamemetrics"
author = "The gamemetrics developers"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "tools.figures"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"gamemetrics {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]

plot_formats = [("png", 150)]
plot_html_show_formats = False
plot_html_show_source_link = False
plot_pre_code = ""


def describe_attributes(app, what, name, obj, options, lines):
    """Docstrings give an attribute as "name : a sentence.", which napoleon would take for its type."""
    sentence = r"(?m)^(\w+(?:, \w+)*) : (.*\w\.|(?:the|a|an|each|for|how|whether) .*)$"
    lines[:] = re.sub(sentence, r"\1\n    \2", "\n".join(lines)).split("\n")


def setup(app):
    app.connect("autodoc-process-docstring", describe_attributes, priority=400)
