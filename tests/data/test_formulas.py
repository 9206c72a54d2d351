import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.data import predictors as encoding
from smallarea.data.formulas import require_safe, response_of, split_formula
from smallarea.data.predictors import Predictors
from smallarea.data.random_terms import MixedTerms


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {"x": rng.uniform(1, 5, 60), "rent paid": rng.uniform(1, 2, 60)}
    return pd.DataFrame(columns | {"g": list("abc") * 20, "k": [1, 2, 2, 7] * 15})


@pytest.mark.parametrize(
    ("terms", "is_plain"),
    [
        ("1", True),
        ("x + g + C(k)", True),
        ("0 + g + `rent paid`", True),
        ("x * g + g:C(k)", True),
        ("log(`rent paid`) + I(x**2) + g", False),
        ("scale(x) + poly(`rent paid`, 2)", False),
        ("bs(x, df=4) + C(g, contr.sum)", False),
    ],
)
def test_a_replay_gives_formulaics_own_rows(frame, terms, is_plain, monkeypatch):
    monkeypatch.setattr(encoding, "_PLAIN_ROWS", 7)
    monkeypatch.setattr(encoding, "_FORMULAIC_ROWS", 7)
    predictors, matrix = Predictors.fit(f"y ~ {terms}", frame, "the survey")
    assert_allclose(matrix, model_matrix(terms, frame))
    assert (predictors.recipes is not None) == is_plain
    some = frame.iloc[::-3]
    replayed = pickle.loads(pickle.dumps(predictors)).matrix(some, "the census")
    assert replayed.flags.c_contiguous
    assert_allclose(replayed, matrix[::-3], atol=1e-12)


def test_categories_match_as_codes(frame):
    predictors, _ = Predictors.fit("y ~ g + C(k)", frame, "the survey")
    other = pd.DataFrame({"G": [" B", "c"], "k": ["7", 2.0]})
    assert predictors.matrix(other, "the census").tolist() == [[1, 1, 0, 0, 1], [1, 0, 1, 1, 0]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "d"}, "column 'g' in the census cannot be found in the survey: 'd'"),
        ({"x": np.nan}, "'x' of the census is blank in 60 of 60"),
        ({"x": "many"}, "must hold numbers, not 'many'"),
        ({"x": 0.0}, r"'log\(x\)' is not finite"),
    ],
)
def test_another_table_is_checked(frame, change, message):
    predictors, _ = Predictors.fit("y ~ log(x) + g", frame, "the survey")
    with pytest.raises(sa.InputError, match=message):
        predictors.matrix(frame.assign(**change), "the census")


def test_amounts_with_a_faulty_cell_do_not_pass_for_categories(frame):
    frame["x"] = frame["x"].round().astype(object).mask(frame.index == 4, "about 3")
    with pytest.raises(sa.InputError, match=r"'about 3'.*write C\(x\)"):
        Predictors.fit("y ~ x", frame, "the survey")
    assert "x" in Predictors.fit("y ~ C(x)", frame, "the survey")[0].categories
    open_ended = frame.replace("about 3", "6+")
    assert "x" in Predictors.fit("y ~ x", open_ended, "the survey")[0].categories


def test_a_term_that_reads_other_rows_is_fitted_but_never_replayed(frame):
    predictors, matrix = Predictors.fit("y ~ x + I(x > np.median(x))", frame, "the survey")
    assert matrix[:, 2].sum() == 30
    with pytest.raises(sa.InputError, match="depends on other rows"):
        predictors.matrix(frame, "the census")


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_redundant_term_is_named_at_any_scale(frame, unit):
    frame["total"] = unit * (frame["x"] + 2 * frame["rent paid"])
    with pytest.raises(sa.InputError, match="'total' is determined by 'x', 'rent paid'"):
        Predictors.fit("y ~ x + `rent paid` + total", frame, "the survey")
    assert Predictors.fit("y ~ x + total", frame, "the survey")[0].names[-1] == "total"


@pytest.mark.parametrize("formula", ["y", "~ x", "y ~", "y ~ x ~ z", None])
def test_a_malformed_formula_is_refused(formula):
    with pytest.raises(sa.InputError, match="formula"):
        split_formula(formula)


def test_one_response_is_required():
    with pytest.raises(sa.InputError, match="one response"):
        response_of("a + b ~ x")


@pytest.mark.parametrize(
    "terms",
    [
        "x * g - 1",
        "log(`rent paid` + 1) + I(x**2 / 100000) + sqrt(x)",
        "C(k) + poly(x, degree=3) + bs(x, df=5) + I(g == 'a') + I(x * (g == 'a'))",
        "`owner's age`",
    ],
)
def test_ordinary_formulas_are_safe(terms):
    assert require_safe(f"y ~ {terms}") is None


@pytest.mark.parametrize(
    "terms",
    [
        "print(1)",
        "{print(1)}",
        "np.log(x)",
        "I(x.mean())",
        "I(x[0])",
        "I([v for v in x])",
        "I((lambda: 1)())",
        "I(f'{print(1)}')",
        "I(`print`(1))",
        """I(x == "`" + str(print(1)) + "`")""",
        """C(x, "`", print(1), "`")""",
        "I(9**9**9)",
        "I(I(9)**I(99999999999))",
        "poly(x, 999999999)",
        "center(x, _state=x)",
    ],
)
def test_anything_else_is_refused_unevaluated(terms, capsys):
    with pytest.raises(sa.InputError):
        require_safe(f"y ~ {terms}")
    assert not capsys.readouterr().out


@pytest.mark.parametrize("option", ["formula", "variance_formula"])
def test_a_job_files_formula_cannot_run_code(job, frame, tmp_path, option):
    marker = tmp_path / "ran"
    options = {"formula": "x ~ k", option: f"x ~ I(open('{marker}', 'w').write('') + k)"}
    lines = "\n".join(f'{name} = "{value}"' for name, value in options.items())
    text = f"""
        method = "ell"
        output = "results"
        survey = {{ data = "units.csv", area = "g" }}
        indicators = [{{ kind = "mean", column = "x" }}]
        [options]
        census = "units.csv"
        {lines}
    """
    outcome = job(text, units=frame)
    assert outcome.code == 2
    assert "not allowed" in outcome.err
    assert not marker.exists()


@pytest.mark.parametrize(
    ("text", "fixed", "random"),
    [
        ("(1|a)", "1", [("1", "a", True)]),
        ("x + (0 + x | a) - 1", "x - 1", [("0 + x", "a", True)]),
        ("-1 + (x + z)**2 + (log(x) || a:b)", "- 1 + (x + z)**2", [("log(x)", "a:b", False)]),
        ("(1 | a/`b + c`) + x", "x", [("1", "a", True), ("1", "b + c:a", True)]),
        ("I((x > 1) | (z > 1)) + `u|v`", "I((x > 1) | (z > 1)) + `u|v`", []),
    ],
)
def test_random_effects_are_read_in_lme4s_notation(text, fixed, random):
    found = MixedTerms.of(text)
    assert found.fixed == fixed
    assert [(term.terms, term.name, term.correlated) for term in found.random] == random


@pytest.mark.parametrize(
    "text", ["x + 1 | a", "(| a)", "(1 | a + b)", "(1 | a | b)", "x - (1 | a)"]
)
def test_a_garbled_random_effect_is_refused(text):
    with pytest.raises(sa.InputError, match="random effect|taken away"):
        MixedTerms.of(text)


def test_a_job_files_rules_reach_into_random_effects_and_offsets():
    require_safe("y ~ x + (log(x) | a/b) + offset(log(years))")
    for term in ("(print(x) | a)", "offset(print(x))"):
        with pytest.raises(sa.InputError, match="not allowed"):
            require_safe(f"y ~ x + {term}")


def test_other_methods_point_a_random_effect_to_mixed_model():
    with pytest.raises(sa.InputError, match="sa.mixed_model"):
        Predictors.fit("y ~ x + (1 | a)", pd.DataFrame({"x": [1, 2], "a": 1}), "the survey")
