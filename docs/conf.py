"""How Sphinx builds the manual as a site. `make docs` runs it."""

from fem_fit import __version__

project, release = "fem_fit", __version__
copyright = "2026 The fem_fit developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
exclude_patterns = ["README.md"]  # index.rst includes it
myst_heading_anchors = 3
highlight_language = "text"
smartquotes = False  # they would turn the two hyphens of a flag into a dash

default_role = "code"  # so that backticks mean in a docstring what they do in Markdown
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say in words what each argument takes
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = "fem_fit"
html_static_path, html_css_files = ["site.css"], ["site.css"]
