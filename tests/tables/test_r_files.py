"""Files that R wrote. from_r/make.R shows the values that went into them."""

import gzip
from datetime import datetime, timedelta
from pathlib import Path

import pytest

import agcarry as ac

FROM_R = Path(__file__).parent / "from_r"


def cells(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


def test_every_class_of_column():
    table = ac.read_table(FROM_R / "kinds.rds")
    assert cells(table) == {
        "down": [3, 2, 1],
        "digits": ["100000", None, "7"],
        "sorted": [0.5, 1.5, 2.5],
        "whole": [1, None, 3],
        "flag": [True, None, False],
        "text": ["NA", None, "Zürich"],
        "arm": ["placebo", "active", "active"],
        "grade": ["low", None, "high"],
        "day": [datetime(1959, 12, 31), None, datetime(9999, 12, 31)],
        "idate": [datetime(2020, 2, 29), None, datetime(1970, 1, 1)],
        "time": [datetime(2020, 1, 11, 0, 30), None, datetime(2020, 7, 1, 8, 30, 15)],
        "weeks": [1.5, None, 2],
        "clock": [timedelta(seconds=90), None, timedelta(hours=1)],
        "long": [9007199254740993, None, -1],
        "surv.time": [5, 6, 7],
        "surv.status": [1, 0, 1],
        "sex": [2, 1, 2],
        "age": [50, None, None],
    }
    assert table["arm"].cat.categories.tolist() == ["placebo", "active", "unused"]
    assert table["grade"].cat.ordered


def test_labels_that_haven_kept():
    table = ac.read_table(FROM_R / "kinds.rds", labels=True)
    assert table["sex"].tolist() == ["female", "male", "female"]
    assert table["age"][0] == 50


@pytest.mark.parametrize(
    ("name", "warning", "expected"),
    [
        ("units", "'start' in secs, 'stop' in days", {"start": [0, 0.5], "stop": [5, 9]}),
        ("nested", "Left out .*'visits'", {"id": [1, 2]}),
        ("native", "read as cp1252", {"site": ["Zürich", "Bern"]}),
        (
            "zone",
            "'onset' .* read as UTC",
            {
                "entry": [datetime(2020, 1, 1)] * 2,
                "onset": [datetime(2020, 1, 2, 8, 15), datetime(2020, 1, 3, 23, 40)],
            },
        ),
    ],
)
def test_doubtful_readings_are_announced(name, warning, expected):
    with pytest.warns(ac.DataWarning, match=warning):
        assert cells(ac.read_table(FROM_R / "doubtful.rds", sheet=name)) == expected


def test_an_encoding_and_a_matrix():
    path = FROM_R / "doubtful.rds"
    assert ac.read_table(path, sheet="native", encoding="cp1251")["site"][0] == "Z\u044crich"
    assert cells(ac.read_table(path, sheet="matrix")) == {"id": [1, 2], "stop": [2.5, 4]}


def test_choosing_from_a_workspace():
    with pytest.warns(ac.DataWarning, match=r"'people', 'stays'\); read 'people'.*sheet="):
        assert len(ac.read_table(FROM_R / "workspace.RData")) == 12
    with pytest.raises(ac.DataError, match=r"no data frame 'model'.*'people', 'stays'"):
        ac.read_table(FROM_R / "workspace.RData", sheet="model")
    with pytest.raises(ac.DataError, match=r"no data frame, only 'helper', 'n'.*saveRDS"):
        ac.read_table(FROM_R / "no_table.RData")


@pytest.mark.parametrize("name", ["stays.rds", "stays.dta", "stays.sav", "stays.xpt"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    content = (FROM_R / name).read_bytes()
    content = gzip.decompress(content) if name.endswith("rds") else content
    for share in (0.3, 0.6, 0.9):
        (tmp_path / name).write_bytes(content[: int(share * len(content))])
        with pytest.raises(ac.DataError, match=name):
            ac.read_table(tmp_path / name)


DAYS = ["2020-01-15", "2020-03-20", "2020-07-01", "2020-10-28", "2021-04-02"]


def times(name):
    return ac.read_table(FROM_R / "times.rds", sheet=name)


def printed(name):
    return times(name)["time"].dropna().dt.strftime("%Y-%m-%d %H").str.removesuffix(" 00").tolist()


@pytest.mark.parametrize("hour", ["00:00", "09:00", "12:00"])
@pytest.mark.parametrize("zone", ["New_York", "Los_Angeles", "London", "Sydney"])
def test_times_at_one_local_hour_keep_their_day_without_a_zone(zone, hour):
    assert printed(f"{zone} {hour}") == DAYS


def test_one_hour_that_could_be_either_of_two_days_says_so():
    assert printed("kolkata") == DAYS
    for name, days in (("winter", DAYS[:1]), ("tokyo", DAYS)):
        with pytest.warns(ac.DataWarning, match=r"name no time zone.*but may be.*tzone"):
            assert printed(name) == days


def test_summer_time_goes_on_after_2037():
    assert printed("late") == ["2150-01-01", "2150-07-01"]


def test_lengths_of_lubridate_are_days():
    with pytest.warns(ac.DataWarning, match="all were read as days"):
        assert cells(times("lengths")) == {
            "period": [3, 0.5],
            "duration": [3, 0.5],
            "weeks": [7, 14],
        }
    with pytest.raises(ac.DataError, match=r"no fixed length.*time_length"):
        times("months")
    with pytest.warns(ac.DataWarning, match="class 'yearmon'"):
        times("yearmon")
