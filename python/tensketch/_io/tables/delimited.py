"""Reading a table of labels from text."""

import itertools
import re

from ..._base.checks import warn
from ..._runtime.processes import ALONE
from ..options import Options, Reading
from ..text.streams import Input
from .cells import checked_cells, parsed_numbers, table_reading
from .decoding import TableText, table_text
from .layout import rules_and_layout
from .rows import Rows
from .shards import can_divide, text_shard


def read_table(given: Input, options: Options) -> Reading:
    processes = options.processes
    if processes.count > 1 and can_divide(given, options.encoding):
        return _parse(text_shard(given, options.encoding, processes), options)
    if processes.number > 0:
        return Reading(None, "table")
    return _parse(table_text(given, options.encoding), options._replace(processes=ALONE))


def _parse(text: TableText, options: Options) -> Reading:
    rules, layout = rules_and_layout(text.top, options)
    above, start = max(layout.lines_above - text.lines_before, 0), 0
    for end in itertools.islice(re.finditer(rb"\r\n?|\n|\Z", text.mine), above):
        start = end.end()
    names = layout.names
    rows = Rows(text.mine, start, layout._replace(lines_above=text.lines_before + above), rules)
    if doubt := next(filter(None, options.processes.gather(rows.doubt)), None):
        warn(doubt)
    refuse, delimiter = rows.refuse_first, layout.delimiter
    columns = checked_cells(
        rows.columns, names, rules, refuse, lambda c: parsed_numbers(c, refuse, options, delimiter)
    )
    header = f"a header on line {layout.lines_above}" if layout.has_header else "no header"
    notes = f"delimiter {delimiter!r}", header
    return table_reading(columns, names, rules, options.processes, "table", *notes)
