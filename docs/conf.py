"""Sphinx's settings. docs/build.py gathers the pages that they apply to."""

from crsstat import __version__ as release

project = "crsstat"
author = "The crsstat developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Anchors and <img> tags work as they do on GitHub.
myst_heading_anchors = 4
myst_enable_extensions = ["html_image"]
smartquotes_action = "D"  # Dashes only: quotation marks are often code.
# The tests run the vignettes, so the site shows their stored outputs.
nb_execution_mode = "off"

# Docstrings mark code with single back-ticks, and give types in words.
default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"crsstat {release}"
html_copy_source = False
html_show_copyright = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
