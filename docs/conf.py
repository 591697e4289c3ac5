"""Settings for the manual's site."""

import sys
from pathlib import Path

import mtest

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "mtest"
release = mtest.__version__
html_title = f"mtest {release}"
html_theme = "furo"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
templates_path = ["_templates"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "reference",
]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
smartquotes_action = "De"  # dashes and ellipses, but no curled quotes, as in default="auto"

# A name in single backticks is a link if the reference has it, and plain code otherwise.
default_role = "py:obj"
autodoc_typehints = "none"
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
