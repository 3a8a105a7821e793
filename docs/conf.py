"""The settings of the manual, which `make docs` builds."""

import fspd_xp

project, release, copyright = "fspd_xp", fspd_xp.__version__, "the fspd_xp developers"
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
default_role = "py:obj"
myst_heading_anchors = 3
smartquotes = False  # which would turn the two dashes of a flag into one

autodoc_default_options = {"members": True, "member-order": "bysource"}
# scikit-learn adds these, with links into its own manual.
autodoc_default_options["exclude-members"] = (
    "set_fit_request, set_partial_fit_request, set_score_request"
)
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
numpydoc_show_class_members = False
numpydoc_attributes_as_param_list = True
toc_object_entries_show_parents = "hide"

html_theme, html_title = "pydata_sphinx_theme", project
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6, "show_toc_level": 2}
html_sidebars = {page: [] for page in ("guide", "howto", "choosing", "performance", "development")}
