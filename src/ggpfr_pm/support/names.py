"""A column's name as a formula takes it."""

import re

NAME = r"[^\W\d][\w.]*"
CONSTANTS = {"True": True, "False": False}


def quoted(column: object) -> str:
    is_plain = re.fullmatch(NAME, str(column)) and column not in CONSTANTS
    return str(column) if is_plain else f"`{column}`"
