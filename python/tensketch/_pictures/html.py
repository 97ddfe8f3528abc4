"""Small tables for a notebook. Every text is escaped, since labels come from users' files."""

import html
from collections.abc import Iterable, Sequence

from .._base.types import Array, Shape

_MOST_MODES, _LONGEST_LABEL = 20, 40


def modes_table(
    caption: str, shape: Shape, names: Sequence[str] | None, labels: Sequence[Array | None] | None
) -> str:
    rows: list[Sequence[object]] = [
        (mode, names[mode] if names else "", side, _ends(labels[mode] if labels else None))
        for mode, side in enumerate(shape[:_MOST_MODES])
    ]
    rows += [("…", "", "", "")] * (len(shape) > _MOST_MODES)
    return html_table(caption[:200], ("mode", "name", "length", "labels"), rows)


def _ends(labels: Array | None) -> str:
    if labels is None:
        return ""
    shown = [*labels[:2], "…", labels[-1]] if len(labels) > 4 else labels
    return ", ".join(str(label)[:_LONGEST_LABEL] for label in shown)


def html_table(
    caption: str, header: Sequence[str], rows: Iterable[Sequence[object]], marked: int | None = None
) -> str:
    """The row whose number is `marked` is bold."""
    lines = [_row("th", header, False), *(_row("td", r, n == marked) for n, r in enumerate(rows))]
    return (
        f'<table><caption style="text-align: left">{html.escape(caption)}</caption>'
        f"<thead>{lines[0]}</thead><tbody>{''.join(lines[1:])}</tbody></table>"
    )


def _row(tag: str, cells: Sequence[object], is_marked: bool) -> str:
    # A notebook would typeset what lies between two dollar signs, unless a tag parts them.
    texts = [html.escape(str(cell)).replace("$", "<span>$</span>") for cell in cells]
    style = ' style="font-weight: bold"' if is_marked else ""
    return f"<tr{style}>{''.join(f'<{tag}>{text}</{tag}>' for text in texts)}</tr>"
