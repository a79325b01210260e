"""The infant asthma trial: from a local copy, or by a checked and cached download."""

import hashlib
import os
import tempfile
import urllib.request
from http.client import HTTPException
from pathlib import Path

import platformdirs

from agcarry._errors import DataError, DataWarning, check_choice, first_few, warn
from agcarry._history.checks.counts import expecting_cases
from agcarry._history.history import History
from agcarry._tables.read import read_table

_URL = (
    "https://raw.githubusercontent.com/cran/condGEE/"
    "e89fe797eeea27223bdc88f221b9f24df7750aa6/data/asthma.txt"
)
_SHA256 = "86862e7b7dbea18e3b1f8f574afe6201e833d22712c1df38a1492c1039eff29a"
_FILE = "asthma.txt"
_LARGEST = 1_000_000  # bytes to read at most, many times the file's size
_COLUMNS = {"id.w": "id", "start.w": "start", "stop.w": "stop", "st.w": "event", "trt.w": "trt"}
_REMEDY = (
    f"The file is data/{_FILE} in the source of the R package condGEE 0.2.0: "
    "pass its path, or set AGCARRY_DATA to its folder."
)


def load_asthma(
    path: str | os.PathLike[str] | None = None, *, arm: str | None = None, download: bool = True
) -> History:
    """Load the asthma prevention trial: 232 infants and 819 attacks, in days.

    The data are those of Duchateau et al. (2003), as distributed with the R package condGEE
    under the GPL (2 or later).

    Parameters
    ----------
    path : path, optional
        ``asthma.txt``, or its folder. The default is the folder named by the environment
        variable ``AGCARRY_DATA``. If that is not set, the file is downloaded once from the CRAN
        mirror on GitHub, checked against its SHA-256 and kept in the user's cache folder
        (``AGCARRY_CACHE``, if set).
    arm : {None, "treatment", "control"}
        Keep one arm only.
    download : bool
        With False, a file that is not on this computer is a FileNotFoundError.

    Returns
    -------
    History
        With the covariate ``trt``: 1 for treatment, 0 for control.

    References
    ----------
    Duchateau, L., Janssen, P., Kezic, I. and Fortpied, C. (2003). Evolution of recurrent asthma
    event rate over time in frailty models. Journal of the Royal Statistical Society C 52, 355-363.

    Examples
    --------
    >>> import agcarry as ac
    >>> ac.datasets.load_asthma().n_subjects  # doctest: +SKIP
    232
    """
    check_choice("arm", arm, (None, "treatment", "control"))
    file = _locate(path, download)
    table = read_table(file)
    absent = [name for name in _COLUMNS if name not in table]
    if absent:
        raise DataError(f"{file} is not the asthma trial: it lacks {first_few(absent)}. {_REMEDY}")
    table = table[list(_COLUMNS)].rename(columns=_COLUMNS)
    subjects, events = table["id"].nunique(), (table["event"] == 1).sum()
    if (subjects, events) != (232, 819):
        warn(
            f"{file} has {subjects} subjects and {events} events; the trial has 232 and 819.",
            DataWarning,
        )
    if arm is not None:
        table = table[table["trt"] == int(arm == "treatment")]
    with expecting_cases():
        return History.from_intervals(table)


def _locate(path: str | os.PathLike[str] | None, download: bool) -> Path:
    named = path if path is not None else os.environ.get("AGCARRY_DATA") or None
    if named is not None:
        file = Path(named).expanduser()
        file = file / _FILE if file.is_dir() else file
        if not file.is_file():
            source = "" if path is not None else ", where AGCARRY_DATA points"
            raise FileNotFoundError(f"There is no file {file}{source}. {_REMEDY}")
        return file
    cached = Path(os.environ.get("AGCARRY_CACHE") or platformdirs.user_cache_dir("agcarry")) / _FILE
    if cached.is_file() and _is_intact(cached.read_bytes()):
        return cached
    if not download:
        raise FileNotFoundError(f"The asthma trial is not on this computer. {_REMEDY}")
    _download(cached)
    return cached


def _is_intact(content: bytes) -> bool:
    return hashlib.sha256(content).hexdigest() == _SHA256


def _download(target: Path) -> None:
    try:
        with urllib.request.urlopen(_URL, timeout=30) as response:
            content = response.read(_LARGEST)
    except (OSError, HTTPException) as error:
        if isinstance(error, urllib.request.HTTPError):
            error.close()
        raise OSError(f"Could not download {_URL}: {error}. {_REMEDY}") from error
    if not _is_intact(content):
        raise DataError(f"The download from {_URL} has the wrong checksum; not kept. {_REMEDY}")
    target.parent.mkdir(parents=True, exist_ok=True)
    # Another process must never find half a file.
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        partial = Path(folder) / _FILE
        partial.write_bytes(content)
        partial.replace(target)
