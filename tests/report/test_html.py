import base64
import json
import re
import shlex
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

import agcarry as ac
from agcarry._report.privacy import Privacy

MARKUP = '<i>$a_{$ & "b"</i>'


class Page(HTMLParser):
    """A page's elements and text, with the text inside its pictures."""

    def __init__(self, html):
        super().__init__()
        self.elements, self.words, self.pictures = [], [], []
        self.feed(html)
        self.tags = {tag for tag, _ in self.elements}
        self.text = " ".join(" ".join(self.words).split())
        self.command = next((w for w in self.words if w.startswith("agcarry analyze")), None)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(dict(attrs)["src"].partition(",")[2]))
            self.pictures.append(" ".join(e.text or "" for e in svg.findall(".//{*}text")))

    def handle_data(self, data):
        self.words.append(data)


def report(analyze, *words):
    result = analyze(*words, "--report", "out.html")
    return Page(Path("out.html").read_text(encoding="utf-8")), result


@pytest.fixture
def episodes(tmp_path):
    """Admissions with long ids, an invalid record, and markup wherever a user can write."""
    cohort = ac.simulate(60, rate=0.02, duration=3, types={MARKUP: 0.5, "入院": 0.5}, seed=1)
    rows = ac.CountingProcessTransformer(1).fit_transform(cohort).query("event == 1")
    stays = pd.DataFrame({"id": rows["id"] + 7654300, "onset": rows["stop"]})
    stays = stays.assign(resolved=stays["onset"], kind=rows["event_type"])
    stays.iloc[0, 2] -= 1
    stays["arm"] = (stays["id"] % 2).map({0: MARKUP, 1: "b"})
    stays.assign(exit=365).to_csv(tmp_path / "<i>.csv", index=False)
    return ["<i>.csv", "--resolved", "resolved", "--type", "kind", "--on-invalid", "drop"]


def test_the_page_has_the_finding_and_repeats_itself(analyze, trial):
    options = ["--delta", "7,14", "--formula", "trt + age", "--bootstrap", 3, "--json"]
    page, result = report(analyze, trial, *options)
    document = json.loads(result.stdout)
    assert document["results"][0]["finding"] in page.text
    assert f"{document['results'][0]['windows'][1]['expected']:.3f}" in page.text
    assert "intervals event 1,248" in page.text
    assert f"agcarry {ac.__version__}" in page.text
    assert len(page.pictures) == 8

    first = Path("out.html").read_bytes()
    Path("out.html").unlink()
    analyze(*shlex.split(page.command)[2:])
    assert Path("out.html").read_bytes() == first

    assert not page.tags & {"script", "iframe", "object", "a", "form"}
    addresses = [at[key] for _, at in page.elements for key in ("src", "href") if key in at]
    assert all(address.startswith("data:") for address in addresses)
    assert not re.search(rb"url\(|@import|https?:", first)


def test_text_is_escaped_and_ids_are_withheld(analyze, episodes):
    options = ["--by", "arm", "--by-type", "--where", "ID!=7654302,7654399"]
    page, result = report(analyze, *episodes, *options)
    assert "7654301" in result.stderr
    assert "76543" not in page.text + "".join(page.pictures)
    assert "Invalid records were dropped" in page.text
    assert "in 1 row: [withheld]" in page.text
    assert f"arm = {MARKUP}" in page.text
    assert sum(tag == "i" for tag, _ in page.elements) == 2  # the template's own
    assert any(MARKUP in picture and "入院" in picture for picture in page.pictures)


def test_ids_on_request(analyze, episodes):
    page, _ = report(analyze, *episodes, "--show-ids")
    assert "id 7654301" in page.text
    assert page.pictures[-1].count("76543") == 20
    assert "withheld" not in page.text


def test_examples_are_cut_from_warnings(analyze):
    lines = [f"P{i},{5 + i},{6 + i},{60 + i},a,{i}" for i in range(12)]
    lines += [f"P{i},{9 + 3 * i},{9 + 3 * i},{60 + i},a,{i}" for i in range(12)]
    lines += [
        "Mr SECRET: seen",
        "#SECRET,5,6,50,O'SECRÉT,1",
        '"A: b. SECRET",5,4,50,a,SECRET',
        "SECRET.,5,,50,a,1",
        "SECRET.,9,10,50,a,1",
    ]
    text = "\n".join(["id,onset,resolved,exit,name,dose", *lines])
    Path("a.csv").write_text(text, encoding="cp1252")
    Path("b.csv").write_text("id,time,x\nP1,3,1\nSECRET 2,3,1\n")
    options = ["--resolved", "resolved", "--on-invalid", "drop", "--covariates", "b.csv"]
    page, result = report(analyze, "a.csv", *options, "--where", "name!=x")
    for cause in (
        "is not UTF-8",
        "line of free text",
        "starting with '#'",
        "was read as text",
        "nothing matches",
        "Check that the two are in the right order",
        "with later ones",
        "not in the history",
    ):
        assert cause in page.text
    assert result.stderr.count("SECR") >= 8
    assert "SECR" not in page.text


def test_a_warning_that_marks_no_quotes_is_withheld_whole():
    warning = {"category": "DataWarning", "message": "SECRET is odd."}
    assert Privacy(show_ids=False).warning(warning) == "DataWarning: [withheld]"
    assert Privacy(show_ids=True).warning(warning) == "SECRET is odd."


def test_filters_on_any_id_are_withheld():
    assert Privacy(show_ids=False).rule("Visit ID!=77") == "Visit ID!=[withheld]"
    assert Privacy(show_ids=False).rule("dx=I50*") == "dx=I50*"


def test_an_input_is_never_overwritten(analyze, episodes):
    before = Path(episodes[0]).read_bytes()
    analyze(*episodes, "--report", episodes[0], code=1)
    assert Path(episodes[0]).read_bytes() == before


def test_notebook_display():
    history = ac.simulate(200, delta=14, rate_ratio=2, types={MARKUP: 0.5, "b": 0.5}, seed=1)
    test, profile = ac.carryover_test(history, by_type=True), ac.carryover_profile(history)
    gaps = ac.GapTimeFitter().fit(history)
    for result, shown in [
        (history, MARKUP),
        (test, f"after {MARKUP} (0, 14] {test.observed.iloc[0]}"),
        (profile, f"{profile.table.loc[28, 'expected']:.3f}"),
        (test.fit, f"{test.fit.params_.iloc[0]:.4f}"),
        (test.fit.wald_test(), f"Wald test {test.fit.wald_test().test_statistic:.2f} 2"),
        (gaps, f"{gaps.log_likelihood_:.3f}"),
    ]:
        page = Page(result._repr_html_())
        assert shown in page.text
        assert not page.tags & {"i", "style", "script"}
    assert ac.AndersenGillFitter()._repr_html_() is None


def test_the_page_shows_the_model_that_the_verdict_rests_on(analyze):
    fading = {"delta": [5, 30], "rate_ratio": [6, 1.5], "covariates": {"trt": "binary"}}
    history = ac.simulate(500, drift=1 / 365, whole_days=True, **fading, seed=1)
    ac.CountingProcessTransformer().fit_transform(history).to_csv("rows.csv", index=False)
    analyze("rows.csv", "--delta", 30, "--formula", "trt", "--report", "out.html")
    page = Path("out.html").read_text("utf-8")
    top, rest = page.split("<h2>Results")
    assert "Failed check.</b> The model does not fit the events by time since" in top
    assert "The rate by time since the last event" in top
    assert "No check failed" not in page
    test = ac.carryover_test(history, 30, "trt")
    assert f"{test.fits['drift'].params_['trt']:.4f}" in rest
    assert f"{test.fit.params_['trt']:.4f}" not in rest
    assert "(15, 30]" in rest
    assert "(30, 60]" in rest
