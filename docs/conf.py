"""The site that `make docs` builds.

Its source folder is the root of the repository, so a relative link means the same on the site as
it does among the files.
"""

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

project = "spsa_jax"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_external_toc",
    # It puts MathJax into the site, so that equations need no network.
    "sphinx-mathjax-offline",
]

include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/**",
    "notebooks/*.ipynb",
    "benchmarks/results/*.md",
]
exclude_patterns = [".*", "build"]
external_toc_path = "docs/_toc.yml"

# Equations and anchors are written as GitHub reads them.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

nb_execution_mode = "off"
nb_merge_streams = True
# A widget needs a kernel, so the site shows the picture or text that is saved beside it.
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]
nb_ipywidgets_js = {}

# In a docstring, `name` is code, and a link if the name is public.
default_role = "py:obj"
# The annotations are mostly private aliases. The docstrings say what each argument takes.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_attr_annotations = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_theme_options = {
    "show_toc_level": 2,
    "navbar_persistent": [],  # The sidebar has a search box already.
    "footer_content_items": [],
}

copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True


def link_public_names(app: Sphinx, doctree: nodes.document) -> None:
    """Link each name on the API page to its entry in the reference, which only the site has."""
    if app.env.docname != "docs/api":
        return
    for code in list(doctree.findall(nodes.literal)):
        if isinstance(code.parent, nodes.paragraph):
            target = f"spsa_jax.{code.astext()}"
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            code.replace_self(link)
            link.append(code)


def name_results(app: Sphinx, docname: str, source: list[str]) -> None:
    """Give a title to a file of results that has none, so that the navigation can list it."""
    folder, _, name = docname.rpartition("/")
    if folder == "benchmarks/results" and not source[0].startswith("# "):
        source[0] = f"# Results: `{name}`\n\n{source[0]}"


def setup(app: Sphinx) -> None:
    app.connect("source-read", name_results)
    app.connect("doctree-read", link_public_names)
