"""Settings of the manual's site, which `make docs` builds."""

project = "ctds-dask"
copyright = "The ctds-dask contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Links to headings are spelled as on GitHub, so that the pages read there too.
myst_heading_anchors = 3
myst_enable_extensions = ["colon_fence"]

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
# The docstrings put code between single backticks.
default_role = "literal"

html_theme = "furo"
html_title = "ctds-dask"
html_show_sourcelink = False


def setup(app):
    from pygments.lexers.special import TextLexer

    app.add_lexer("csv", TextLexer)
