"""Sphinx settings. `make docs` builds the manual and the API pages, and needs no network."""

import catcma_jax

project = "catcma_jax"
release = catcma_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False

myst_heading_anchors = 3  # so that links to sections work here as they do in the repository

default_role = "code"  # docstrings put code between single backticks, as Markdown does
add_module_names = False
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # most are `Any` or private, and the docstrings give types and shapes
napoleon_attr_annotations = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
