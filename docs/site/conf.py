"""The site. Its sources are the repository's own Markdown, so links work in both places."""

import re
import warnings
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import cfquant

# The extension for the contents looks at every live object, and PyTorch warns of one of its own.
warnings.filterwarnings("ignore", ".*reduce_op")

project, release, author = "cfquant", cfquant.__version__, "the cfquant developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "sphinx_external_toc",
    "sphinxarg.ext",
]
include_patterns = ["*.md", "docs/**", "checkpoints/*.md", "notebooks/*.ipynb"]
external_toc_path = "docs/site/contents.yml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they store their outputs
smartquotes = False  # which would turn an option's two hyphens into a dash

default_role = "py:obj"  # so that a public name in backticks is a link
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"cfquant {release}"
html_static_path, html_css_files = ["static"], ["site.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"


def _typeset(translator: Any, node: nodes.Element) -> None:
    """As MathML, which browsers draw themselves, so the site needs no network."""
    is_block = isinstance(node, nodes.math_block)
    math = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(f'<div class="math-wrapper">{math}</div>' if is_block else math)
    raise nodes.SkipNode


def _as_rst(_app: Any, _what: Any, _name: Any, _object: Any, _options: Any, lines: Any) -> None:
    """Docstrings are written for `help`: bars are absolute values, and pages have their paths."""
    for at, line in enumerate(lines):
        line = re.sub(r"docs/(\w+)\.md", r":doc:`/docs/\1`", line.replace("|", r"\|"))
        line = re.sub(rf"`({'|'.join(cfquant.__all__)})`", r"`~cfquant.\1`", line)
        lines[at] = re.sub(r"(?<![`\w])`(\.\w[^`]*)`", r"``\1``", line)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
    app.connect("autodoc-process-docstring", _as_rst)
