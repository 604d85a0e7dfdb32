"""The columns that a command line would fit."""

import shlex

from fem_fit.cli.columns import read_columns
from fem_fit.cli.parser import build_parser


def read(line):
    return read_columns(build_parser().parse_args(["values", *shlex.split(line)]))
