"""Writes and reads the small files of the tests of tables."""

import openpyxl

import pdeflow as pf


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return pf.read_table(path, **options)


def workbook(tmp_path, rows, change=None, **sheets):
    book = openpyxl.Workbook()
    for name, content in {"data": rows, **sheets}.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    if change:
        change(book["data"])
    book.save(tmp_path / "table.xlsx")
    return tmp_path / "table.xlsx"
