"""Users' labels as text in a figure, in whatever script they are."""

import unicodedata
from typing import Any

from .._base.checks import warn
from .canvas import characters_in, default_font, installed_fonts, texts_of

_LONGEST_LABEL = 22


def plain(text: str, longest: int = _LONGEST_LABEL) -> str:
    """One short line. Matplotlib would read dollar signs as mathematics."""
    line = "".join(" " if unicodedata.category(c) == "Cc" else c for c in text[: longest + 1])
    return (line if len(line) <= longest else line[: longest - 1] + "…").replace("$", r"\$")


def choose_fonts(figure: Any) -> None:
    """Add installed fonts for the characters that the default one lacks."""
    texts = texts_of(figure)
    families, default = default_font()
    lacking = {c for text in texts for c in text.get_text() if unicodedata.category(c)[0] != "C"}
    lacking -= characters_in(default, lacking)
    if not lacking:
        return
    coverage = {name: characters_in(path, lacking) for name, path in installed_fonts().items()}
    while lacking:
        best = max(coverage, key=lambda name: len(coverage[name] & lacking))
        if not coverage[best] & lacking:
            shown = "".join(sorted(lacking)[:8])
            warn(f"no installed font has the characters {shown!r}; install one for their script")
            break
        families.append(best)
        lacking -= coverage[best]
    for text in texts:
        text.set_fontfamily(families)
