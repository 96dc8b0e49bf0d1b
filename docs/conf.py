"""The site: `sphinx-build -W -c docs . site`, from the root, so that links work as in the files."""

import posixpath
import re
import shutil
import sys
from pathlib import Path

from sphinx.util import logging

import jaxns_geo as jg

sys.path.append(str(Path(__file__).parents[1]))
from bench.manual import public_names

project, release = "jaxns-geo", jg.__version__
root_doc = "README"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "CHANGELOG.md",
    "docs/*.md",
    "notebooks/*",
    "examples/data/*.md",
]
exclude_patterns = [".*", "site"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs
default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", project
html_show_copyright = False
html_static_path, html_css_files = ["style.css"], ["style.css"]
copybutton_exclude = ".linenos, .gp, .go"


def _add_contents(app, name, source):
    """The sidebar follows the headings and links of docs/README.md."""
    if name in ("docs/README", "examples/data/README"):
        source[0] = "---\norphan: true\n---\n" + source[0]
    if name != root_doc:
        return
    for section in (Path(__file__).parent / "README.md").read_text("utf-8").split("\n## ")[1:]:
        pages = [posixpath.normpath(f"docs/{p}") for p in re.findall(r"\]\((.+?)\)", section)]
        options = f":hidden:\n:caption: {section.splitlines()[0]}"
        source[0] += f"\n```{{toctree}}\n{options}\n\n" + "\n".join(pages) + "\n```\n"


def _check_reference(app, env):
    listed = env.get_domain("py").objects
    for name in set(public_names()) - {"jaxns_geo.__version__", "jaxns_geo.Space", *listed}:
        logging.getLogger(__name__).warning(f"The reference lacks {name}.")


def _add_index(app, error):
    if not error:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", _add_contents)
    app.connect("env-check-consistency", _check_reference)
    app.connect("build-finished", _add_index)
