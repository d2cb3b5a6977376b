"""The options that say how to read a text trace, for every command that takes one."""

from typing import Annotated

import typer

_COLUMN = "NAME|N"

TimeColumn = Annotated[
    str | None,
    typer.Option("--time-column", metavar=_COLUMN, help="Text: the column of times, from 1."),
]
LengthColumn = Annotated[
    str | None,
    typer.Option("--length-column", metavar=_COLUMN, help="Text: the column of packet lengths."),
]
ValueColumn = Annotated[
    str | None,
    typer.Option("--value-column", metavar=_COLUMN, help="Text: the column of values per slot."),
]
Gaps = Annotated[bool, typer.Option("--gaps", help="Text: the times are gaps between packets.")]
TimeUnit = Annotated[
    str | None,
    typer.Option("--time-unit", metavar="s|ms|us|ns", help="Text: the unit of times. [default: s]"),
]
DecimalMark = Annotated[
    str | None,
    typer.Option("--decimal", metavar="point|comma", help="Text: the decimal mark, if in doubt."),
]
DateOrder = Annotated[
    str | None,
    typer.Option("--date-order", metavar="dmy|mdy", help="Text: how to read 01/02/2024."),
]
Encoding = Annotated[
    str | None,
    typer.Option("--encoding", metavar="NAME", help="Text: the encoding, if it is not detected."),
]
