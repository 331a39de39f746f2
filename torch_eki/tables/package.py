"""What a workbook's XML says, and openpyxl does not tell or tells only after reading every cell."""

import posixpath
import re
import zipfile
from dataclasses import dataclass
from xml.etree import ElementTree

_TRUE = ("1", "true")
_ROW = re.compile(rb"<(?:\w+:)?row\b([^>]*)")
_NUMBER = re.compile(rb"""\sr=["'](\d+)""")
_HIDDEN = re.compile(rb"""\shidden=["'](?:1|true)""")
_COLUMN = re.compile(rb""" r=["']([A-Z]{1,3})\d""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")


@dataclass(frozen=True)
class Sheet:
    """`part` is the sheet's file in the archive."""

    title: str
    visible: bool
    part: str


@dataclass(frozen=True)
class Survey:
    """A sheet's count of cells up to its last row and column, its hidden rows from 0, and whether it has formulas."""

    cells: int
    hidden: frozenset[int]
    has_formulas: bool


class Package:
    """The archive of a workbook.

    Attributes:
        sheets: Those that hold cells, in order.
        from_1904: Whether days are counted from 1904, as in old Mac workbooks.
        awaits_calculation: Whether its writer left the formulas for a spreadsheet program to compute.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        parts = {one.get("Id"): one.get("Target", "") for one in links if one.get("Type", "").endswith("/worksheet")}
        self.sheets = []
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            if part := next((parts.get(value) for key, value in sheet.items() if key.endswith("}id")), None):
                part = posixpath.normpath(posixpath.join("/xl", part)).lstrip("/")
                self.sheets.append(Sheet(sheet.get("name", ""), sheet.get("state", "visible") == "visible", part))
        self.from_1904 = any(one.get("date1904") in _TRUE for one in book.iterfind("{*}workbookPr"))
        self.awaits_calculation = any(one.get("fullCalcOnLoad") in _TRUE for one in book.iterfind("{*}calcPr"))

    def survey(self, sheet: Sheet) -> Survey:
        """Scan a sheet's text, which takes a small part of the time that parsing it does."""
        text, row, hidden = self.archive.read(sheet.part), 0, set()
        for attributes in _ROW.findall(text):
            row = int(number[1]) if (number := _NUMBER.search(attributes)) else row + 1
            if _HIDDEN.search(attributes):
                hidden.add(row - 1)
        letters = max(set(_COLUMN.findall(text)), key=lambda name: (len(name), name), default=b"A")
        width = sum(26**power * (letter - ord("A") + 1) for power, letter in enumerate(reversed(letters)))
        return Survey(row * width, frozenset(hidden), _FORMULA.search(text) is not None)
