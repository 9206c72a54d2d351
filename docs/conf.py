"""The site that `make docs` builds. It loads nothing from the network."""

import sys
from pathlib import Path

import smallarea

sys.path.insert(0, str(Path(__file__).parent / "site"))

project, author, release = "smallarea", "The smallarea developers", smallarea.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxcontrib.bibtex",
    "markup",
    "reference",
]
default_role, highlight_language = "literal", "python"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "bysource", True
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = smartquotes = False
napoleon_use_ivar = True
add_module_names, toc_object_entries_show_parents = False, "hide"
bibtex_bibfiles, bibtex_default_style = ["site/bibliography.bib"], "plain"
html_theme, html_title, html_math_renderer = "furo", f"smallarea {release}", "mathml"
html_show_copyright = html_show_sphinx = html_copy_source = False
html_static_path, html_css_files = ["site/static"], ["site.css"]
