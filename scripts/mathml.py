"""A Markdown extension that writes the docs' equations as MathML, which needs no network."""

import html
import re

from latex2mathml.converter import convert
from markdown import Markdown
from markdown.extensions import Extension
from markdown.postprocessors import Postprocessor

# As `pymdownx.arithmatex` marks them.
_MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class _Converter(Postprocessor):
    def run(self, text: str) -> str:
        def equation(found: re.Match[str]) -> str:
            display = "block" if found[1] == "div" else "inline"
            return f"<{found[1]}>{convert(html.unescape(found[2]), display=display)}</{found[1]}>"

        return _MARKED.sub(equation, text)


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Converter(md), "mathml", 0)
