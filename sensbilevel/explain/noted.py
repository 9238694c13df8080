"""A DataFrame that prints its reservations under its numbers."""

import textwrap
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import pandas as pd

from sensbilevel.tables import Table, as_html, printable

WIDTH = 120  # The message is wrapped to the width of a wide terminal.


class _Attributes(dict[Any, Any]):
    """The `attrs` of one table.

    Pandas copies attrs to every derived table, and compares them when it joins tables, even just to print a long one.
    A matrix cannot be compared in that way, so it stays behind, as does the message about this table's numbers.
    """

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[Any, Any]:
        kept = [key for key, value in self.items() if key != "message" and not isinstance(value, pd.DataFrame)]
        return {key: deepcopy(self[key], memo) for key in kept}

    def __eq__(self, other: object) -> bool:
        return self is other


class NotedTable(pd.DataFrame):
    """It is shown with the lines of `attrs["message"]` below it. Whatever is derived from it is a plain DataFrame."""

    @property
    def attrs(self) -> dict[Any, Any]:
        """What is known about the numbers."""
        return self.__dict__.setdefault("_own_attributes", _Attributes())

    @attrs.setter
    def attrs(self, value: Mapping[Any, Any]) -> None:
        self.__dict__["_own_attributes"] = _Attributes(value)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *_wrapped(self.attrs.get("message", ""))])

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()
        return html and html + as_html([Table(note=self.attrs.get("message", ""))])


def _wrapped(message: str) -> list[str]:
    """Break each line of a message to the width of a terminal, and indent what is carried over."""
    paragraphs = map(printable, message.splitlines())
    return [line for text in paragraphs for line in textwrap.wrap(text, WIDTH, subsequent_indent="  ")]
