"""Sphinx settings for the manual."""

project = "cqivformula"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_use_ivar = True
html_theme = "furo"
html_title = project
html_show_copyright = False
