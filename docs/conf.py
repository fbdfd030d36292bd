"""Settings of the manual's site. Build it with `sphinx-build -W docs site`."""

from importlib.metadata import version as installed_version

project = "jointpp"
release = installed_version("jointpp")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]

myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"  # the docstrings give the types, in words
autodoc_member_order = "bysource"
autosummary_generate = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = "jointpp"
html_show_copyright = False
html_show_sourcelink = False
html_sidebars = {"index": []}
html_static_path = ["_static"]
html_css_files = ["code.css"]
