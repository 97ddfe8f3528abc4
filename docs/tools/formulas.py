"""An MkDocs hook that turns formulas into MathML, which browsers draw with no script."""

import html
import re

from latex2mathml.converter import convert

# As the arithmatex extension leaves them: \(inline\) in a span, or \[displayed\] in a div.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_as_mathml, content)


def _as_mathml(found: re.Match[str]) -> str:
    tag, latex = found[1], html.unescape(found[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    # Otherwise the bars of a norm grow to the height of the whole formula.
    mathml = mathml.replace("<mo>&#x02016;", '<mo stretchy="false" lspace="0" rspace="0">&#x02016;')
    if unknown := re.search(r"\\[A-Za-z]+", mathml):  # the converter passes these on as text
        raise ValueError(f"unknown command {unknown[0]} in the formula {latex}")
    return f'<{tag} class="formula">{mathml}</{tag}>'
