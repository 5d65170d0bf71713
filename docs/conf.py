"""Sphinx's settings for the manual. `make docs` builds it into build/docs."""

import sys
from pathlib import Path

import hwaware

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = html_title = hwaware.__name__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "public_api"]
myst_heading_anchors = 4
smartquotes = False

html_theme = "furo"
html_show_copyright = False
html_copy_source = False
highlight_language = "text"

default_role = "code"
add_module_names = False
python_use_unqualified_type_names = True
maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"
napoleon_numpy_docstring = False
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
autodoc_member_order = "bysource"
autodoc_use_type_comments = False
autodoc_inherit_docstrings = False
autodoc_default_options = {"members": True, "undoc-members": True, "special-members": "__call__"}
