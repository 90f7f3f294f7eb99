"""The cells of an .xlsx workbook, in the usual format or in Strict Open XML.

openpyxl reads neither the strict format nor whether a formula has a result, and both it and
calamine fill in all the cells up to the furthest. So the XML is read here, and only what is in it.
"""

import posixpath
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, time, timedelta
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse

from torchsmc.errors import import_extra
from torchsmc.tables.cells import UNCALCULATED

Cell = str | float | bool | date | time | timedelta
#: A row's number, from 1, and its cells that are not empty by their columns, from 0.
SheetRow = tuple[int, dict[int, Cell]]
#: A formula's result of 0 in a workbook that asks to be calculated. Programs that cannot calculate
#: write that for every formula.
DOUBTFUL_ZERO = "\0"
_WORKBOOK = "xl/workbook.xml"


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return _WORKBOOK in archive.namelist()
    except zipfile.BadZipFile:
        return False


class Tab(NamedTuple):
    title: str
    part: str
    is_visible: bool


class Book:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._dates = import_extra("openpyxl.utils.datetime", "tables")
        self._column_number = import_extra("openpyxl.utils", "tables").column_index_from_string
        self._links = {
            link.attrib["Id"]: (
                link.attrib["Type"].rpartition("/")[2],
                posixpath.normpath(posixpath.join("/xl", link.attrib["Target"]))[1:],
            )
            for link in fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        }
        root, self.tabs = fromstring(archive.read(_WORKBOOK)), list[Tab]()
        for tab in root.iterfind("{*}sheets/{*}sheet"):
            kind, part = self._links[next(v for k, v in tab.items() if k.endswith("}id"))]
            if kind == "worksheet":
                self.tabs.append(
                    Tab(tab.attrib["name"], part, tab.get("state", "visible") == "visible")
                )
        is_mac = _is_set(root, "workbookPr", "date1904")
        self._epoch = self._dates.MAC_EPOCH if is_mac else self._dates.WINDOWS_EPOCH
        self._awaits_calculation = _is_set(root, "calcPr", "fullCalcOnLoad")
        #: Whether a formula that was read had a result other than a doubtful zero.
        self.has_results = False

    def rows(self, tab: Tab) -> Iterator[SheetRow]:
        number = 0
        for row in self._elements(tab.part, "row"):
            number, column, cells = int(row.get("r") or number + 1), -1, {}
            space = row.tag.removesuffix("row")
            for cell in row:
                place = cell.get("r")
                column = (
                    self._column_number(place.rstrip("0123456789")) - 1 if place else column + 1
                )
                if len(cell) and (value := self._value(cell, space)) != "":
                    cells[column] = value
            yield number, cells

    def _value(self, cell: Element, space: str) -> Cell:
        kind, text = cell.get("t", "n"), cell.findtext(f"{space}v")
        if kind == "inlineStr":
            return "".join(map(_rich_text, cell.iterfind(f"{space}is")))
        if cell.find(f"{space}f") is not None:
            if text is None or (kind != "str" and not text):
                return UNCALCULATED
            if text == "0" and self._awaits_calculation:
                return DOUBTFUL_ZERO
            self.has_results = True
        if not text:
            return ""
        if kind == "n":
            number = int(text) if text.lstrip("-").isdigit() else float(text)
            if (is_duration := self._timed_styles.get(cell.get("s", "0"))) is not None:
                with suppress(OverflowError, ValueError):
                    return self._dates.from_excel(number, self._epoch, timedelta=is_duration)
                return "#VALUE!"
            return number
        if kind == "s":
            return self._strings[int(text)]
        if kind == "d":
            return self._dates.from_ISO8601(text)
        return text in ("1", "true") if kind == "b" else text

    @cached_property
    def _strings(self) -> list[str]:
        parts = self._parts("sharedStrings")
        return [_rich_text(item) for part in parts for item in self._elements(part, "si")]

    @cached_property
    def _timed_styles(self) -> dict[str, bool]:
        """The styles that make a number a date or a time, and whether each is of a duration."""
        formats, found = import_extra("openpyxl.styles.numbers", "tables"), {}
        for root in (fromstring(self._archive.read(part)) for part in self._parts("styles")):
            codes = {str(number): code for number, code in formats.BUILTIN_FORMATS.items()}
            for own in root.iterfind("{*}numFmts/{*}numFmt"):
                codes[own.attrib["numFmtId"]] = own.attrib["formatCode"]
            for number, style in enumerate(root.iterfind("{*}cellXfs/{*}xf")):
                if formats.is_date_format(code := codes.get(style.get("numFmtId", "0"))):
                    found[str(number)] = formats.is_timedelta_format(code)
        return found

    def _parts(self, kind: str) -> list[str]:
        names = self._archive.namelist()
        return [part for own, part in self._links.values() if own == kind and part in names]

    def _elements(self, part: str, name: str) -> Iterator[Element]:
        """Each is emptied once it has been read."""
        with self._archive.open(part) as file:
            ending = f"}}{name}"
            for _, element in iterparse(file):
                if element.tag.endswith(ending):
                    yield element
                    element.clear()


def _is_set(root: Element, name: str, flag: str) -> bool:
    return any(own.get(flag) in ("1", "true") for own in root.iterfind(f"{{*}}{name}"))


def _rich_text(item: Element) -> str:
    """Its runs, without the guides to pronunciation that may follow them."""
    runs = (own for own in item if not own.tag.endswith("}rPh"))
    texts = (part.text or "" for run in runs for part in run.iter() if part.tag.endswith("}t"))
    return "".join(texts).replace("_x005F_", "_")
