"""Mathematics as MathML, which needs no script, and public names as links to the reference."""

from __future__ import annotations

import re
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

from smallarea import __all__ as public_names

#: Without `sa.`, only a name that cannot be a column or an option is a link.
NAME = re.compile(r"sa\.(\w+(?:\.\w+)?)(?:\(.*)?|([a-z]+_\w+|[A-Z][a-z]\w+(?:\.\w+)?)")


def mathml(node: nodes.Element, is_block: bool) -> str:
    # Without the empty group, docutils would put an accented letter's subscript under it.
    tex = re.sub(r"\\(hat|bar) (\w)_", r"{\\\1{\2}{}}_", node.astext())
    return tex2mathml(tex, as_block=is_block)


def inline_math(writer: Any, node: nodes.math) -> None:
    writer.body.append(mathml(node, is_block=False))
    raise nodes.SkipNode


def block_math(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="math">{mathml(node, is_block=True)}</div>')
    raise nodes.SkipNode


def link_names(app: Sphinx, page: nodes.document) -> None:
    for code in list(page.findall(nodes.literal)):
        found = NAME.fullmatch(code.astext())
        name = found and (found[1] or found[2])
        is_taken = isinstance(code.parent, nodes.title | nodes.reference | pending_xref)
        if name and name.partition(".")[0] in public_names and not is_taken:
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"smallarea.{name}"}
            code.replace_self(pending_xref("", code.deepcopy(), refdoc=app.env.docname, **target))


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (inline_math, None), (block_math, None))
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
