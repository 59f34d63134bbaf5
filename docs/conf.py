"""Sphinx builds the site from the repository's own Markdown: `make docs`."""

import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "docs" / "site"), str(ROOT / "benchmarks")]

project, author = "qswitch", "The qswitch developers"
release = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "generated_pages", "formulas"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "code"  # docstrings mark code as Markdown does
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "bysource", True
napoleon_use_param, napoleon_use_ivar = False, True
smartquotes = False  # they would turn an option's two hyphens into a dash
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"qswitch {release}"
html_static_path, html_css_files = ["site/static"], ["site.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
