"""Settings for the manual's site."""

project = "mtest"
html_title = "mtest"
html_theme = "furo"
html_show_copyright = False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": True}
napoleon_use_ivar = True
napoleon_use_rtype = False


def skip_foreign_members(app, what, name, member, skip, options):
    """Leave what scikit-learn defines to its own manual."""
    module = getattr(getattr(member, "fget", member), "__module__", None) or ""
    return skip or not module.startswith("mtest")


def setup(app):
    app.connect("autodoc-skip-member", skip_foreign_members)
