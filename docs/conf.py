"""Sphinx settings. Build with: python -m sphinx docs docs/_build"""

from gamemetrics import __version__

project = "gamemetrics"
author = "The gamemetrics developers"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
