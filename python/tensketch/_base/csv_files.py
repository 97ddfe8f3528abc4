"""How text goes into a CSV file, so that no spreadsheet runs it and it reads back the same."""

import re
from collections.abc import Iterable
from typing import Any

# A spreadsheet runs a cell that begins so, unless an apostrophe comes first. Text that has
# apostrophes there already gets one more, so that a reader can always take one off.
FORMULA = r"'*(\s*[=+\-@＝＋－＠]|[\t\r])"  # noqa: RUF001
_FORMULA = re.compile(FORMULA)
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# Semicolons and tabs divide cells too, in the spreadsheets of some countries.
_NEEDS_QUOTES = re.compile('[,;\t"\r\n]')


def csv_cell(text: str, is_quoted: bool = False) -> str:
    if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if is_quoted or _NEEDS_QUOTES.search(text) else text


def csv_cells(texts: list[str], is_quoted: bool = False) -> list[str]:
    joined = "\0".join(["", *texts])
    if is_quoted or _NEEDS_QUOTES.search(joined) or re.search("\0" + FORMULA, joined):
        return [csv_cell(text, is_quoted) for text in texts]
    return texts


def unguarded(cell: str) -> str:
    """The text that `csv_cell` was given, from the cell without its quotes."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def csv_line(cells: Iterable[Any], delimiter: str = ",") -> bytes:
    """Of texts and numbers. None is an empty cell."""
    texts = (csv_cell(c) if isinstance(c, str) else "" if c is None else str(c) for c in cells)
    return f"{delimiter.join(texts)}\n".encode()
