"""Sphinx's settings. Build the site with: ci/with-env sphinx-build -W docs build/manual"""

import os

# PETSc would report Sphinx's arguments as unused options.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")

project = html_title = "firedrake-kacanov"
copyright = "The firedrake-kacanov developers"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries = False
html_theme_options = {
    "page_width": "1150px", "body_max_width": "900px", "sidebar_width": "240px", "code_font_size": "0.7em",
}
