"""The site, built offline with: sphinx-build -W docs site"""

from docutils import nodes
from latex2mathml.converter import convert

import pdlfdr

project = "pdlfdr"
release = pdlfdr.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
]
templates_path = ["_templates"]
# autosummary does not look inside Markdown, so the reference is reStructuredText.
source_suffix = {".md": "markdown", ".rst": "restructuredtext"}
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
autodoc_typehints = "none"
maximum_signature_line_length = 400
numpydoc_show_class_members = False
default_role = "literal"
smartquotes = False  # so that "smooth" can be copied into code
# A block with prompts is copied without them, and without its output.
copybutton_exclude = ".linenos, .gp, .go"

html_math_renderer = "mathml"
html_theme = "pydata_sphinx_theme"
html_title = f"pdlfdr {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False
html_theme_options = {"secondary_sidebar_items": ["page-toc"], "navigation_with_keys": False}
html_sidebars = {"gallery": []}


def _as_mathml(translator, node):
    """Browsers draw MathML themselves, so the formulas need no script and no network."""
    if isinstance(node, nodes.math_block):
        translator.body.append(
            f'<div class="formula">{convert(node.astext(), display="block")}</div>'
        )
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
