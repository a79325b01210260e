"""Read a standard EHR export."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from agcarry._choices import EHR_EVENTS, EHR_FORMATS, ON_INVALID, SAME_TIME
from agcarry._ehr import fhir, mimic, omop, synthea
from agcarry._ehr.build import build_history
from agcarry._ehr.bundles import is_fhir
from agcarry._ehr.classes import select_classes, warn_if_routine
from agcarry._ehr.codes import commonest_codes, parse_codes, select_codes
from agcarry._ehr.folder import Folder
from agcarry._ehr.follow_up import require_follow_up
from agcarry._ehr.further import with_columns
from agcarry._ehr.records import no_dates
from agcarry._ehr.request import Request
from agcarry._errors import DataError, check_choice, naming, option, spelled
from agcarry._files.progress import progress_bar
from agcarry._history.history import History
from agcarry._history.plan import make_plan, window

_READERS = {"mimic": mimic.read, "omop": omop.read, "synthea": synthea.read, "fhir": fhir.read}
_TABLES = {"mimic": mimic.TABLES, "omop": omop.TABLES, "synthea": synthea.TABLES}
_WITHOUT_ENCOUNTERS = {
    "omop": ("person", "condition_occurrence", "procedure_occurrence"),
    "synthea": ("patients", "conditions", "procedures"),
}


def read_ehr(
    folder: str | os.PathLike[str],
    *,
    format: str | None = None,
    start: Any = None,
    end: Any = None,
    horizon: float | None = None,
    classes: str | int | Iterable[str | int] | None = None,
    recovery: float = 0,
    on_invalid: str = "raise",
    dayfirst: bool | None = None,
    events: str = "encounters",
    codes: str | int | Iterable[str | int] | None = None,
    primary: bool = False,
    refractory: float = 0,
    same_time: str = "merge",
    index_classes: str | int | Iterable[str | int] | None = None,
    keep: str | Iterable[str] | None = None,
) -> History:
    """Build a History from a MIMIC, OMOP, Synthea or FHIR export.

    Encounters become episodes, with their class as the event type; or conditions or procedures
    do, with their code. ``sex`` and ``age`` (in years, at entry) are the covariates, and time is
    in days since entry. Print the result to see the classes and codes that were kept, and what
    became of the records.

    Follow-up must be defined: by ``horizon``, by ``start`` and ``end``, or by OMOP's observation
    periods. Where several are given, each bounds the others. Death ends it.

    Parameters
    ----------
    folder : str or path
        The export. Its files may lie in subfolders, in any letter case, compressed or not.
    format : {"mimic", "omop", "synthea", "fhir"}, optional
        By default recognised from the files. FHIR may be NDJSON or Bundles.
    start, end : str or date, optional
        A calendar window, both days included. People with no encounter contribute their time.
    horizon : float, optional
        Follow each person for this many days from their first discharge among the kept classes.
    classes : str, int or list, optional
        The encounter classes to keep, such as ``"inpatient"``, ``"IMP"`` or ``[9201, 262]``.
        A code selects itself, and a word every code that it describes. By default all of them,
        with a warning if over a quarter of the events are routine visits.
    recovery : float
        Days out of risk after each discharge. An encounter within them joins the episode.
    on_invalid : {"raise", "drop"}
        Refuse invalid records, or leave them out with a warning and list them in the audit.
    dayfirst : bool, optional
        Whether 01/02/2010 is in February, for an export that a spreadsheet has saved again.
    events : {"encounters", "conditions", "procedures"}
        The records that are events. Conditions and procedures need ``codes``, and MIMIC has none.
    codes : str, int or list, optional
        Keep the encounters with one of these diagnoses, or these conditions or procedures.
        ``"I50*"`` is a prefix, and ``"icd10:E88*"`` names its code system. Dots and letter case
        do not matter. In OMOP, a code is a concept id or a source value.
    primary : bool
        Look for ``codes`` in primary diagnoses only.
    refractory : float
        Days out of risk after each onset.
    same_time : {"merge", "count"}
        Whether records that begin together are one event, or one each.
    index_classes : str, int or list, optional
        The classes of the stay from which ``horizon`` counts, if they differ from ``classes``.
        Later stays that have only such a class are left out.
    keep : str or list of str, optional
        Further columns to make covariates, such as ``"race_concept_id"``. Those of the table of
        events need ``horizon``, and take the index stay's values.

    Returns
    -------
    History
        In its audit, ``row`` counts each table's records from 1.

    Raises
    ------
    DataError
        If the format is not recognised, follow-up is not defined or records are invalid.

    Examples
    --------
    A Synthea export of one person, whose second stay falls in the year after the first:

    >>> import pathlib, tempfile
    >>> import agcarry as ac
    >>> tables = {
    ...     "patients": ["Id,BIRTHDATE,DEATHDATE,GENDER", "a,1950-06-01,,F"],
    ...     "encounters": [
    ...         "PATIENT,START,STOP,ENCOUNTERCLASS",
    ...         "a,2020-01-15,2020-01-20,inpatient",
    ...         "a,2020-03-15,2020-03-18,inpatient",
    ...     ],
    ... }
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for name, lines in tables.items():
    ...         _ = pathlib.Path(folder, f"{name}.csv").write_text("\\n".join(lines))
    ...     history = ac.read_ehr(folder, horizon=365, classes="inpatient")
    >>> history.n_events, history.time_at_risk
    (1, 362.0)
    """
    check_choice("format", format, (None, *EHR_FORMATS))
    check_choice("on_invalid", on_invalid, ON_INVALID)
    _check_choice_of_events(events, classes, codes, primary)
    if index_classes is not None and (horizon is None or events != "encounters"):
        raise ValueError(
            naming("{index_classes} chooses the encounter from which {horizon} counts. Give ")
            + naming("{horizon} too, and leave out {events}.")
        )
    check_choice("same_time", same_time, SAME_TIME)
    patterns = None if codes is None else parse_codes(codes)
    plan = make_plan(start, end, horizon, recovery, dayfirst, refractory)
    plan = replace(plan, same_time=same_time)
    window(plan, no_dates(0))  # it refuses numbers before the export is read
    files = Folder.scan(Path(folder).expanduser())
    with progress_bar("Building histories", 4, " steps") as bar:
        request = Request(files, events, patterns is not None, dayfirst)
        export = _READERS[format or _recognise(files)](request)
        bar.update()
        if events != "encounters" and patterns is None:
            raise DataError(
                naming("Give {codes} to say which ")
                + f"{events} are events, or '*' for all of them. "
                + commonest_codes(export.codes)
            )
        require_follow_up(export, plan)
        export.encounters.records.ledger.remarks += (f"format: {export.name}",)
        if patterns is not None:
            export = select_codes(export, patterns, primary)
        if events == "encounters":
            export = select_classes(export, classes, index_classes)
        if keep is not None:
            export = with_columns(export, keep, files, horizon is not None)
        history = build_history(export, plan, on_invalid, advance=bar.update)
    if classes is None and events == "encounters":
        warn_if_routine(history._timeline, export.classes)
    return history


def _check_choice_of_events(events: str, classes: object, codes: object, primary: bool) -> None:
    check_choice("events", events, EHR_EVENTS)
    check_choice("primary", primary, (False, True))
    if primary and codes is None:
        raise ValueError(naming("{primary=True} needs {codes}, the diagnoses to look for."))
    if events != "encounters" and (primary or classes is not None):
        raise ValueError(
            (option("primary", True) if primary else option("classes"))
            + " chooses among encounters, so it cannot be used with "
            + option("events", events)
            + naming(". Leave out {events}, and {codes} keeps the encounters with a diagnosis.")
        )


def export_files(path: Path) -> list[Path]:
    """List the files that belong to an export of any format."""
    folder = Folder.scan(path)
    tables = {table for names in _TABLES.values() for table in names}
    files = folder.ndjson() + [file for table in tables for file in folder.candidates(table)]
    return files + (folder.json() if any(map(is_fhir, folder.json())) else [])


def _recognise(folder: Folder) -> str:
    found = [name for name, tables in _TABLES.items() if folder.candidates(tables[0])]
    found += ["fhir"] * any(path.stem.lower() != "log" for path in folder.ndjson())
    # Synthea writes Bundles beside its tables, and other exports have tables of conditions too.
    found = found or [
        name
        for name, (people, *events) in _WITHOUT_ENCOUNTERS.items()
        if folder.candidates(people) and any(map(folder.candidates, events))
    ]
    found = found or ["fhir"] * any(map(is_fhir, folder.json()))
    if len(found) > 1:
        raise DataError(
            f"{folder.path} holds files of several formats ({', '.join(found)}). Give the folder "
            + naming("of one export, or choose with {format=}.")
        )
    if not found:
        raise DataError(
            f"{folder.path} is not an export that can be recognised: it has no admissions table "
            "(MIMIC), visit_occurrence table (OMOP), encounters table (Synthea), or .ndjson file "
            f"or Bundle (FHIR). {folder.listing()} For any other export, give its files and name "
            "their columns with " + spelled("History.from_episodes.", "--onset and --subjects.")
        )
    return found[0]
