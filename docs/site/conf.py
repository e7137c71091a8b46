"""Sphinx's settings for `make docs`. The source folder is the repository's root, so links work as they do on GitHub."""

import inspect
import re
from typing import Any

from sphinx.application import Sphinx
from torch import nn, optim

import torch_istiefel as ist

project = "torch-istiefel"
release = ist.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
REFERENCE = "docs/site/reference"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
myst_heading_anchors = 6
myst_enable_extensions = ["html_image"]
smartquotes_action = "D"  # Dashes only: a quoted word is often a Python string.

default_role = "literal"  # Docstrings put code in single backticks.
add_module_names = False
autodoc_typehints = "none"  # Many of them name private types.
napoleon_use_param = False  # Arguments that share a description stay on one line.
napoleon_custom_sections = [("Attributes", "params_style"), "Returns"]  # Or words would be read as types.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def members(cls: type) -> list[str]:
    """The documented methods and properties that the package gives a manifold or an optimizer.

    Those of the other classes, such as `Operator` and the metrics, serve the package alone.
    """
    if not issubclass(cls, nn.Module | optim.Optimizer):
        return []
    own = [base for base in reversed(cls.__mro__) if base.__module__.startswith(ist.__name__)]
    found = {name: value for base in own for name, value in vars(base).items() if value.__doc__}
    return [
        name
        for name, value in found.items()
        if not name.startswith("_") and (inspect.isroutine(value) or isinstance(value, property))
    ]


def entry(name: str) -> str:
    if not inspect.isclass(value := getattr(ist, name)):
        return f"\n.. autofunction:: {name}\n"
    methods = "".join(
        f"\n   .. auto{'property' if isinstance(getattr(value, member), property) else 'method'}:: {member}\n"
        for member in members(value)
    )
    return f"\n.. autoclass:: {name}\n{methods}"


def complete(app: Sphinx, page: str, source: list[str]) -> None:
    """Add the reference's entries, and the sidebar: the pages in the order of the README's table, then any others."""
    if page == REFERENCE:
        source[0] += "".join(map(entry, sorted(ist.__all__, key=str.lower)))
    elif page == root_doc:
        listed = re.findall(r"^\| \[[^]]*\]\((docs/[\w-]+)\.md\)", source[0], re.MULTILINE)
        others = sorted(app.env.found_docs - {root_doc, REFERENCE, *listed})
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *dict.fromkeys(listed), *others, REFERENCE, "```\n"])


def escape(app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """In a docstring's prose, |x| and (*shape) are mathematics, and not reStructuredText."""
    prose, prompt, examples = "\n".join(lines).partition(">>>")
    prose = re.sub(r"(`+[^`]*`+)|\||(?<=\()\*(?!\w+\*)", lambda match: match[1] or "\\" + match[0], prose)
    lines[:] = (prose + prompt + examples).split("\n")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", escape)
    app.connect("source-read", complete)
