"""Tables of text, which the terminal and the HTML report both show."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

NO_VALUE = "-"


@dataclass(frozen=True)
class Table:
    """Each row begins with its label. `header` may be empty."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def as_text(self) -> str:
        lines = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def as_text(tables: Iterable[Table]) -> str:
    return "\n\n".join(table.as_text() for table in tables)


def number(value: float | None, form: str = ".3f") -> str:
    return NO_VALUE if value is None else format(value, form)


def percent(share: float | None, form: str = ".3g") -> str:
    return NO_VALUE if share is None else f"{100 * share:{form}} %"
