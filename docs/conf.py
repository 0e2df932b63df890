"""Builds the manual as a site: sphinx-build -W docs build/manual"""

import re
import sys
from pathlib import Path
from typing import ClassVar

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

import samplemodel

sys.path.append(str(Path(__file__).parent))
from public_names import RECEIVED, public_members, public_objects

project, release, copyright = "samplemodel", samplemodel.__version__, "2026, the samplemodel contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
myst_heading_anchors = 3
smartquotes = False  # Quoted values and --flags in docstrings must stay as they are typed.

html_theme, html_title = "furo", f"samplemodel {release}"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_copy_source = False

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def _entry(name: str, value: object) -> list[str]:
    if not isinstance(value, type):
        return [f".. autofunction:: {name}", ""]
    lines = [f".. autoclass:: {name}{'()' * (value.__name__ in RECEIVED)}", ""]
    names = {kind: label for label, kind in public_objects().items()}
    if base := next((names[kind] for kind in value.__mro__[1:] if kind in names), None):
        lines += [f"   This is a kind of :class:`~{base}`.", ""]
    for label, member in public_members(value).items():
        lines += [f"   .. auto{'method' if callable(member) else 'property'}:: {name}.{label}", ""]
    return lines


class PublicNames(SphinxDirective):
    """Documents the public names that live in the listed parts of the package, in that order.

    The parts after `:except:` are left to another page, but for modules that are listed in full.
    """

    has_content = True
    option_spec: ClassVar = {"except": str.split}

    def run(self) -> list[nodes.Node]:
        homes = tuple(f"samplemodel.{home}" for line in self.content for home in line.split())
        left_out = tuple(f"samplemodel.{home}" for home in self.options.get("except", []))
        chosen = {
            name: value
            for home in homes
            for name, value in public_objects().items()
            if value.__module__.startswith(home)
            and (value.__module__ == home or not value.__module__.startswith(left_out))
        }
        lines = [line for name, value in chosen.items() for line in _entry(name, value)]
        return self.parse_text_to_nodes("\n".join(lines))


def _require_every_name(app: Sphinx, environment: object) -> None:
    documented = app.env.domains["py"].objects
    if missing := [name for name in public_objects() if name not in documented]:
        logging.getLogger(__name__).warning("No page under docs/reference/ lists %s.", ", ".join(missing))


def _keep_bars(app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]) -> None:
    """In a docstring |x| is an absolute value, which reStructuredText would take for a substitution."""
    for position, line in enumerate(lines):
        if line.lstrip().startswith(">>>"):  # The examples come last, and are shown as they stand.
            break
        lines[position] = re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line)


def _offer_results(app: Sphinx, page: str, source: list[str]) -> None:
    """The studies' pages lie outside the manual, so the site offers each as a file."""
    source[0] = re.sub(r"\]\(((?:\.\./)+examples/[^)#]+\.md)[^)]*\)", r"](path:\1)", source[0])


def setup(app: Sphinx) -> None:
    app.add_directive("public-names", PublicNames)
    app.connect("autodoc-process-docstring", _keep_bars)
    app.connect("source-read", _offer_results)
    app.connect("env-check-consistency", _require_every_name)
