"""The base class of the values that a saved file can hold."""

RECORDS: dict[str, type] = {}
"""The classes that `load` may build, by name. A file cannot name any other."""


class Record:
    """A frozen dataclass that is saved field by field, so its names are part of the file format."""

    def __init_subclass__(cls) -> None:
        RECORDS.setdefault(cls.__name__, cls)
