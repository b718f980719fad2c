"""The flags that say how to read a file, and the reading of the columns that a command uses."""

import argparse
import re

import pandas as pd

from convmodel import InputError

from ..files.reading import read_table
from ..frames import Frame


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    reading = parser.add_argument_group("reading (needed only when the file is ambiguous)")
    reading.add_argument("--encoding", help="such as cp1252 or gb18030")
    reading.add_argument("--delimiter", help="one character, or 'tab'")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    reading.add_argument("--sheet", help="the name of an Excel sheet")
    reading.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")


def read_file(arguments: argparse.Namespace) -> pd.DataFrame:
    code, time, layout = (
        f"{arguments.formula} {arguments.instruments or ''}",
        arguments.time,
        arguments.date_format,
    )
    labels = [arguments.unit, *([time] if layout else [])]
    if arguments.cluster and not _mentions(code, arguments.cluster) and arguments.cluster != time:
        labels.append(arguments.cluster)
    frame = read_table(
        arguments.file,
        labels,
        use=lambda name: name in (time, arguments.exposure) or _mentions(code, name),
        **{
            name: getattr(arguments, name) for name in ("encoding", "delimiter", "decimal", "sheet")
        },
    )
    if layout:
        try:
            frame[time] = pd.to_datetime(
                Frame(frame).column(time, "time").astype("string"), format=layout
            )
        except (ValueError, re.error) as error:
            raise InputError(f"--date-format: {str(error).splitlines()[0]}") from None
    return frame


def _mentions(code: str, name: str) -> bool:
    """Whether the name stands in the code as a whole word that is not called."""
    return name in code and bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", code))
