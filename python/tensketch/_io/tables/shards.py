"""Each rank's own rows of a table. The rows are cut into as many runs as there are ranks."""

from ..._runtime.processes import Processes
from ..text.streams import BLOCK_BYTES, Input
from .decoding import TableText, decoded, is_wide, read_lines


def can_divide(given: Input, encoding: str | None) -> bool:
    """Whether a rank can find the end of a line in the middle of the bytes."""
    return not is_wide(given, encoding) and b"\n" in given.head and given.reopened is not None


def text_shard(given: Input, encoding: str | None, processes: Processes) -> TableText:
    """A run of about equal bytes, which begins and ends between rows.

    A line ends a row if an even number of quotes comes before it.
    """
    assert given.reopened is not None
    size = processes.broadcast(_size(given) if processes.number == 0 else 0)
    begin, end = (size * n // processes.count for n in (processes.number, processes.number + 1))
    with given.reopened() as file:
        file.seek(begin)
        data = read_lines(file, end - begin, begin == 0)
        before = processes.gather((data.count(b'"'), data.count(b"\n")))[: processes.number]
        quotes, lines = (sum(counts[n] for counts in before) for n in (0, 1))
        skipped = 0 if processes.number == 0 else _first_row_end(data, quotes)
        starts = processes.gather(None if skipped is None else begin + skipped)
        if skipped is None:
            data = b""
        else:
            stop = next((at for at in starts[processes.number + 1 :] if at is not None), size)
            lines += data.count(b"\n", 0, skipped)
            data = data[skipped:] + read_lines(file, stop - end, False)
    return decoded(data, given.head, encoding, processes, lines)


def _size(given: Input) -> int:
    """A compressed file shows it only by being unpacked."""
    if given.is_plain_file:
        return given.file.seek(0, 2)
    return sum(iter(lambda: len(read_lines(given, 4 * BLOCK_BYTES, False)), 0))


def _first_row_end(data: bytes, quotes: int) -> int | None:
    at = 0
    while end := data.find(b"\n", at) + 1:
        quotes += data.count(b'"', at, end)
        if quotes % 2 == 0:
            return end
        at = end
    return None
