"""One table, saved in the ways that people save them."""

import csv
import io
import re
import zipfile

import openpyxl

NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?")


def text(rows, separator=",", **options):
    output = io.StringIO()
    csv.writer(output, delimiter=separator, **options).writerows(rows)
    return output.getvalue()


def workbook(*sheets, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for i, rows in enumerate(sheets):
        sheet = book.create_sheet() if i else book.active
        for row in rows:
            sheet.append([float(c) if NUMBER.fullmatch(str(c)) else c or None for c in row])
    change(book.active)
    book.save(output := io.BytesIO())
    return output.getvalue()


def styled(cell, style):
    return lambda sheet: setattr(sheet[cell], "number_format", style)


def rewritten(content, *changes):
    """A workbook with each (pattern, replacement) applied to its XML, as other programs write."""
    source, output = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    with zipfile.ZipFile(output, "w") as archive:
        for name in source.namelist():
            xml = source.read(name).decode()
            for pattern, replacement in changes:
                xml = re.sub(pattern, replacement, xml)
            archive.writestr(name, xml)
    return output.getvalue()


def forms(rows, labels=()):
    """The bytes of each form, by name. `labels` are the columns in which case does not count."""
    header, *body = rows
    plain = text(rows)

    def each(change):
        return [
            header,
            *([change(name, c) for name, c in zip(header, row, strict=True)] for row in body),
        ]

    commas = each(lambda _, cell: cell.replace(".", ",") if NUMBER.fullmatch(cell) else cell)
    titled = [["Export, 1 March"], [], header, [], *body[:1], [""] * len(header), *body[1:]]
    shouted = [[name.upper().replace("_", " ") for name in header]]
    shouted += each(lambda name, cell: cell.swapcase() if name in labels else cell)[1:]
    return {
        "clean": plain.encode(),
        **{name: plain.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
        "tabs in utf-16": text(rows, "\t").encode("utf-16"),
        "decimal commas": text(commas, ";").encode("cp1252"),
        "quoted decimal commas": text(commas).encode(),
        "separator line": ("sep=;\r\n" + text(commas, ";")).encode(),
        "old mac": text(rows, lineterminator="\r").encode(),
        "title and empty rows": text(titled).encode(),
        "padded": text([[f" {cell}\xa0" for cell in row] for row in rows]).encode(),
        "padded quotes": text(rows, quoting=csv.QUOTE_ALL).replace('","', '" , "').encode(),
        "other case": text(shouted).encode(),
        "extra columns": text([["note", *row[::-1], "a;b"] for row in rows]).encode(),
        "NA": text(each(lambda _, cell: cell or "NA")).encode(),
        "dot": text(each(lambda _, cell: cell or ".")).encode(),
        "xlsx": workbook(rows),
        "xlsx with a title, after a cover sheet": workbook([["About this file"]], titled),
    }
