import json

import pandas as pd
import pytest
from click.testing import CliRunner

from agcarry._cli.analyze import analyze as command
from agcarry._cli.main import main
from agcarry._cli.spelling import as_flags, formula_named


@pytest.fixture
def small(trial, tmp_path):
    table = pd.read_csv(trial).query("id <= 40")
    table.to_csv(tmp_path / "plain.csv", index=False)
    renamed = table.rename(columns={"trt": "TRT", "age": "Age At Entry"})
    renamed.to_csv(tmp_path / "typed.csv", index=False)


@pytest.mark.parametrize(
    ("message", "typed"),
    [
        ("Use n_boot (--bootstrap), or frailty='gamma'.", "Use --bootstrap, or --frailty gamma."),
        ("the normal p-value (n_boot=0).", "the normal p-value (--bootstrap 0)."),
        ("by_type=True needs types; give type_col.", "--by-type needs types; give --type."),
        ("pass on_invalid='drop' (--on-invalid drop) to", "pass --on-invalid drop to"),
        ("or both start and end (--from DATE --to DATE) for", "or --from DATE --to DATE for"),
        ("use read_table(decimal=',') (--decimal ,).", "use --decimal ,."),
        ("deltas must have no repeats", "--delta must have no repeats"),
        ("There is no column 'x' (strata).", "There is no column 'x' (--strata)."),
        ("Column 'n_boot' of out/by_type.csv, type=card*", None),
        ("No record passes the filter type=3.", None),
        ("time_transform='identity' is no flag", None),
    ],
)
def test_python_arguments_become_flags(message, typed):
    assert as_flags(message, command) == (typed or message)


def test_warnings_and_errors_give_flags(analyze, small):
    result = analyze("plain.csv", "--frailty", "none", "--json")
    assert "Use --frailty gamma." in result.stderr
    assert "Use --frailty gamma." in json.loads(result.stdout)["warnings"][0]["message"]
    assert "--by-type needs event types" in analyze("plain.csv", "--by-type", code=1).stderr
    assert "--bands must be" in analyze("plain.csv", "--bands", "30,7", code=1).stderr


@pytest.mark.parametrize(
    ("formula", "spelled"),
    [
        ("treatment + age at entry", "Treatment + `Age At Entry`"),
        (
            "C(sex, Treatment('sex')):I(age_at_entry/10)",
            "C(SEX, Treatment('sex')):I(`Age At Entry`/10)",
        ),
        ("`age at entry` + n_prior + unknown", "`Age At Entry` + n_prior + unknown"),
        ("log(dose) + bs(dose, df=3)", "log(Dose) + bs(Dose, df=3)"),
    ],
)
def test_formulas_take_the_spelling_of_the_data(formula, spelled):
    known = ["Treatment", "SEX", "Age At Entry", "N Prior", "Dose", "log_dose", "DF"]
    assert formula_named(formula, known) == spelled


@pytest.mark.parametrize(
    "options",
    [
        ["analyze", "--by", "trt", "--formula", "{}"],
        ["analyze", "--strata", "trt", "--formula", "log({})"],
        ["gaps", "--breaks", "0,99", "--by", "trt", "--formula", "{}", "--reference", "{}=50"],
        ["gaps", "--breaks", "0,99", "--formula", "trt + {}", "--separate", "{}"],
    ],
)
def test_covariates_match_whatever_their_case_and_spacing(small, tmp_path, options):
    def numbers(file, age):
        words = [word.format(age) for word in options]
        result = CliRunner().invoke(main, [*words, str(tmp_path / file), "--json"])
        assert result.exit_code == 0, result.output
        found = []
        json.loads(result.stdout, parse_float=lambda text: found.append(float(text)))
        return sorted(found)

    assert numbers("typed.csv", "age_at_entry") == pytest.approx(numbers("plain.csv", "age"))
