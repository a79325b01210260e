"""Write a synthetic table in the workbook formats that the test dependencies cannot write.

pip install pandas odfpy xlwt pyxlsbwriter && python tests/tables/workbooks/make.py
"""

from datetime import datetime
from pathlib import Path

import pandas as pd

ROWS = [
    ["id", "onset", "dose"],
    ["007", datetime(2020, 1, 11, 8, 30), 1.5],
    ["7", datetime(2020, 3, 25), 2],
]
HERE = Path(__file__).parent

if __name__ == "__main__":
    import xlwt
    from pyxlsbwriter import XlsbWriter

    pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_excel(HERE / "stays.ods", index=False)

    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY hh:mm")
    sheet = book.add_sheet("stays")
    for i, row in enumerate(ROWS):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, *[dated] * isinstance(cell, datetime))
    book.save(HERE / "stays.xls")

    with XlsbWriter(str(HERE / "stays.xlsb")) as writer:
        writer.add_sheet("stays")
        writer.write_sheet(ROWS)
