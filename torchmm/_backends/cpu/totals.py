"""The totals of a pass. Each task fills a row of a table; the last to finish merges a problem's rows into its first.

Rows are merged in order and in float64, so the totals do not depend on the number of threads.
"""

import functools
import operator

from .lanes import Lanes
from .machine import WORD, machine_code
from .writer import Writer

TABLE, PROBLEMS, ROWS, SUMS, COLUMNS, HEADER = range(6)  # the first words of a pass. Sums come before peaks


def higher(before: Lanes, value: Lanes) -> Lanes:
    return before.compared("<", value).pick(value, before)


@functools.cache
def merging() -> int:
    """The code's address."""
    code = Writer(8, 1)
    b, table = code.builder, code.array(TABLE)
    problems, rows, sums, columns = map(code.word, range(PROBLEMS, HEADER))
    with code.loop(0, problems, 1) as problem, code.loop(1, rows, 1) as row:
        first = code.at(table, b.mul(b.mul(problem, rows), columns))
        for start, stop, merge in ((WORD(0), sums, operator.add), (sums, columns, higher)):
            with code.loop(start, stop, 1) as column:
                code.store(
                    merge(code.load(first, column), code.load(first, column, b.mul(row, columns))), first, column
                )
    b.ret_void()
    return machine_code(code.function)
