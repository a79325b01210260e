"""Open a table as people save it."""

import os
from collections.abc import Sequence, Sized
from pathlib import Path
from typing import Any

import pandas as pd

from agcarry._errors import DataError, first_few
from agcarry._files.progress import shows_progress
from agcarry._tables.columns import match_column, no_such_column
from agcarry._tables.load import Dialect, Loaded, load_table
from agcarry._tables.missing_values import missing_codes, warn_of_idle_codes
from agcarry._tables.values import to_frame


@shows_progress("Reading")
def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    id_cols: str | Sequence[str] = (),
    labels: bool | str | Sequence[str] = False,
    missing_values: Any = None,
) -> pd.DataFrame:
    """Read delimited text, a workbook, Parquet, or a file of R, SAS, SPSS or Stata.

    The format, compression, encoding, separator and decimal mark are found from the content.
    Title rows, comments, empty rows and stray spaces are left out. Dates written as text stay
    text until a ``History`` reads them.

    Parameters
    ----------
    path : str or path
        The file.
    sep : str, optional
        The separator. A space stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark, for files where a number like ``1,234`` is ambiguous.
    encoding : str, optional
        The text encoding, such as ``"cp1250"``.
    sheet : str, optional
        A workbook's sheet, a data frame in an R file, or a data set in a SAS transport file.
        By default, the first that holds a table.
    id_cols : str or list of str, optional
        Columns to keep exactly as written, so that ``1.10`` and ``1.1`` stay apart. Columns
        named like an id (``id``, ``patient_id``, ``mrn``) and numbers with leading zeros
        always are.
    labels : bool, str or list of str, default False
        The columns in which value labels replace the codes, as categories in the order of
        the codes. True means all whose every value has a label, except ids. R's factors are
        always categories.
    missing_values : value, list or dict, optional
        Further codes for a missing value, such as ``"UNK"`` or ``-99``. A number of 0 or more
        could be an id or a time, so give those by column, as in ``{"age": 999}``.

    Returns
    -------
    DataFrame
        A column for each one in the file, with numbers converted.

    Raises
    ------
    DataError
        If the file is damaged, has no header, or has lines that do not fit the header.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import agcarry as ac
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "doses.csv")
    ...     _ = path.write_text("id;dose\\n007;1,5\\n008;2,25")
    ...     ac.read_table(path)
        id  dose
    0  007  1.50
    1  008  2.25
    """
    path = Path(path).expanduser()
    wanted = bool(len(labels) if isinstance(labels, Sized) else labels)
    dialect = Dialect(sep, decimal, encoding, sheet, wanted, missing_codes(missing_values))
    loaded = load_table(path, dialect)
    dialect.refuse_idle([loaded.kind])
    warn_of_idle_codes(dialect.missing, loaded.emptied)
    ids = _columns(path, loaded, id_cols, "id_cols")
    named = _columns(path, loaded, labels, "labels") if isinstance(labels, Sized) else None
    if bare := [name for name in named or () if name not in loaded.labels]:
        raise DataError(
            f"Column {bare[0]!r} of {path} has no value labels. The columns that have some are "
            f"{first_few(map(repr, loaded.labels), limit=20) or 'none'}."
        )
    return to_frame(path, loaded, decimal, ids, coded=ids, labelled=named)


def _columns(path: Path, loaded: Loaded, given: Any, argument: str) -> list[str]:
    names = loaded.table.column_names
    wanted = [given] if isinstance(given, str) else list(given)
    for name in wanted:
        if match_column(name, names) is None:
            raise DataError(no_such_column(name, names, argument, str(path)))
    return list(dict.fromkeys(match_column(name, names) for name in wanted))
