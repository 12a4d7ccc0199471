"""A table as users have it gives what a clean one gives, or a message that names the cause."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from exact_fits import assert_exact, fit_exactly, normal_density
from models import in_box, rng
from regressions import LINE, exact_line, least_squares, normal

from sbi_scorematch import Estimate, ScoreMatchWarning
from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.formulas import Formula

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")

random = rng()
TABLE = pd.DataFrame({"age": random.integers(18, 80, 120), "arm": random.choice(list("bcd"), 120)})
TABLE["y"] = random.normal(-3 + 0.2 * TABLE.age - 0.002 * TABLE.age**2 + 2 * (TABLE.arm == "c"))
TABLE["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(TABLE.age, "D")
TABLE["times"], TABLE["site"] = random.integers(1, 3, 120), np.arange(120) // 2
QUADRATIC = "age + I(age**2) + arm"


def never(theta):
    raise AssertionError("The simulator was called.")


def fit(table=TABLE, formula=QUADRATIC, y=TABLE.y, simulator=normal, **options):
    options = {"seed": 0, "num_simulations": 2500, "fixed": {"sd": 1}, **options}
    return LINE(simulator=simulator).fit(y, covariates=table, formulas={"mean": formula}, **options)


def design(table, formula):
    """The design matrix and the names of its columns, as a fit would read them."""
    read = Formula("mean", formula, Covariates.read(table))
    return pd.DataFrame(read.matrix()[0].numpy(), columns=read.names)


@pytest.fixture(scope="module")
def clean():
    return exact_line(TABLE.astype({"age": float}), QUADRATIC, fixed={"sd": 1})


def test_the_clean_table_gives_least_squares(clean):
    order = [name.removeprefix("mean_") for name in clean.parameter_names]
    coefficients, errors = least_squares(TABLE, QUADRATIC)
    assert_exact(clean, coefficients[order], errors[order])


FORMS = {
    "int8": TABLE.astype({"age": "int8"}),
    "uint8 in a dict": {"age": TABLE.age.to_numpy("uint8"), "arm": TABLE.arm.tolist()},
    "float16": TABLE.astype({"age": "float16"}),
    "a tensor": {"age": torch.tensor(TABLE.age.to_numpy(), dtype=torch.int8), "arm": TABLE.arm},
    "nullable": TABLE.convert_dtypes(),
    "backed by Arrow": TABLE.convert_dtypes(dtype_backend="pyarrow"),
    "objects": TABLE.astype(object),
    "decimals": TABLE.assign(age=[decimal.Decimal(int(age)) for age in TABLE.age]),
    "an unused first level": TABLE.assign(arm=pd.Categorical(TABLE.arm, list("abcd"))),
    "messy spare columns": TABLE.assign(note=None, cells=[[1] * (row % 3) for row in range(120)], mass="n.a."),
    "records": TABLE[["age", "arm"]].to_dict("records"),
    "polars": pl.from_pandas(TABLE).cast({"age": pl.Int8, "arm": pl.Categorical, "day": pl.Date}),
    "lazy polars": pl.from_pandas(TABLE).cast({"arm": pl.Enum(list("abcd"))}).lazy(),
    "Arrow": pa.table(TABLE.astype({"arm": "category"})),
    "a batch of Arrow": pa.RecordBatch.from_pandas(TABLE),
    "xarray": TABLE.to_xarray(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_covariates_gives_the_same_design_and_predictions(form, clean):
    expected = np.column_stack([np.ones(120), TABLE.age, TABLE.age**2, TABLE.arm == "c", TABLE.arm == "d"])
    found = design(FORMS[form], QUADRATIC)
    assert list(found) == clean.parameter_names
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_allclose(clean.fitted_parameters(FORMS[form])["mean"], expected @ clean.theta.numpy())


def test_whole_numbers_never_overflow():
    found = design(TABLE.assign(income=TABLE.age * 10**6), "0 + I(income**3)")
    np.testing.assert_allclose(found.squeeze(), 1e18 * TABLE.age**3)


def test_data_weights_and_clusters_come_from_any_library():
    table = pl.from_pandas(TABLE)
    expected = fit(formula="age", weights="times", clusters="site")
    found = fit(
        table, "age", table["y"], weights=table["times"].cast(pl.UInt8), clusters=pa.array(TABLE.site.astype(str))
    )
    pd.testing.assert_frame_equal(found.summary(), expected.summary())


SHUFFLED = TABLE.sample(frac=1, random_state=0)
MASS = pd.Series(rng().normal(70, 9, 120).round(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": {"age": TABLE.age}, "y": SHUFFLED.y}, "index of covariates differs from that of x_o"),
        ({"table": {"age": TABLE.age, "arm": SHUFFLED.arm}}, r"covariates\['arm'\] differs.*covariates\['age'\]"),
        ({"y": {"y": SHUFFLED.y}}, "index of covariates differs"),
        ({"y": SHUFFLED.y.to_xarray()}, "index of covariates differs"),
        ({"formula": "day"}, r"day, which holds dates.*no unit.*dt\.days"),
        ({"formula": "I(day - day.min())"}, "dates or durations"),
        ({"table": TABLE.assign(day=datetime.date(2020, 1, 1)), "formula": "day"}, "no unit"),
        ({"table": {"mass": MASS.astype(str).mask(MASS.index == 5, "n.a.")}, "formula": "mass"}, "'n.a.' in row 5"),
        ({"table": {"mass": MASS.astype(object).mask(MASS.index == 5, "?")}, "formula": "mass"}, r"'\?' in row 5"),
        ({"table": {"mass": MASS.astype(str).str.replace(".", ",")}, "formula": "mass"}, "decimal commas"),
        ({"table": {"mass": MASS.astype(str)}, "formula": "mass"}, r"Convert it to numbers.*C\(mass\)"),
        ({"formula": "age + age^2"}, r"I\(age\*\*2\)"),
        ({"formula": "log(age)**2"}, r"I\(log\(age\)\*\*2\)"),
        ({"formula": "(age)**2"}, r"I\(age\*\*2\)"),
        ({"formula": "age + offset(2)"}, "a value for each row"),
        ({"formula": "age + age:age"}, r"I\(age\*\*2\)"),
        ({"formula": "I(age^2)"}, r"I\(age\*\*2\)"),
        ({"formula": "age - offset(times)"}, "add each offset"),
        ({"formula": "age:offset(times)"}, "add each offset"),
        ({"formula": "age + offset(arm)"}, "must be numbers"),
        ({"formula": "age + offset(log(times - 1))"}, r"offset\(log\(times - 1\)\) is not finite"),
    ],
)
def test_what_is_ambiguous_is_refused_by_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"formula": "age", **options}, simulator=never)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("code", ["code[T.02]", "code[T.10]"]),
        ("C(grade)", ["C(grade)[T.2]", "C(grade)[T.3+]"]),
        ("C(times)", ["C(times)[T.2]"]),
        ("I(np.array([0, 5, 9])[times]) + I(age - age.mode()[0])", None),
        ("I(np.digitize(age, np.quantile(age, [0.3, 0.9])))", None),
        ("bs(age, df=4) + scale(times) + C(arm, contr.sum) + poly(site, 2)", None),
        ("(age + times)^2", ["age", "times", "age:times"]),
        ("mean ~ `the age` + np.log(`the age`) + Q('the age'):times", None),
        ("I((day - day.min()).dt.days)", ["I((day - day.min()).dt.days)"]),
        ("I(age.map(lambda years: max(years, 40)))", None),
        ("arm:I(age - age.mean())", [f"arm[{arm}]:I(age - age.mean())" for arm in "bcd"]),
    ],
)
def test_what_is_not_ambiguous_is_read_under_the_users_names(formula, names):
    table = TABLE.assign(code=["01", "02", "10"] * 40, grade=["1", "2", "3+"] * 40, **{"the age": TABLE.age})
    read = Formula("mean", formula, Covariates.read(table))
    assert names is None or read.names[1:] == [f"mean_{name}" for name in names]
    torch.testing.assert_close(read.matrix(Covariates.read(table[5:8]))[0], read.matrix()[0][5:8])


def test_splines_and_interactions_are_those_of_statsmodels():
    formula = "bs(age, df=4) + times * arm"
    expected = smf.ols(f"y ~ {formula}", TABLE).fit().fittedvalues
    np.testing.assert_allclose(sm.OLS(TABLE.y, design(TABLE, formula)).fit().fittedvalues, expected, atol=1e-8)


def test_levels_that_differ_by_case_or_spaces_are_named():
    arm = pd.Series(["drug", "Drug", "drug ", "drug.", "caf\u00e9", "cafe\u0301"] * 20)
    for options in ({"formula": "arm"}, {"formula": "age", "clusters": arm}):
        with (
            pytest.warns(ScoreMatchWarning, match=r"'Drug' and 'drug' and 'drug ' and 'drug\.'; 'caf"),
            pytest.raises(AssertionError),
        ):
            fit(TABLE.assign(arm=arm), simulator=never, **options)


def test_new_rows_get_the_encoding_of_the_fit(tmp_path):
    table = TABLE.assign(level=pd.Categorical(TABLE.arm.map({"b": 3, "c": 1, "d": 2})), band=pd.cut(TABLE.age, 3))
    formula = "level + band + I(times / np.max(times) - times.mean())"
    result = fit(table, formula, num_simulations=4000)
    result.save(tmp_path / "fit")
    new = {"level": table.level[:4].tolist(), "band": table.band[:4], "times": pd.Categorical(table.times[:4])}
    for each in (result, Estimate.load(tmp_path / "fit", formulas={"mean": formula})):
        pd.testing.assert_frame_equal(
            each.fitted_parameters(new | {"times": table.times[:4]}), each.fitted_parameters()[:4]
        )
        with pytest.raises(ValueError, match=r"'level' is 7 in new row 0.*1, 2, 3"):
            each.fitted_parameters(new | {"level": [7] * 4})
        with pytest.raises(ValueError, match="lack the column 'band'"):
            each.fitted_parameters({"level": [1], "times": [1]})


@pytest.mark.parametrize(
    "term", ["age.rank()", "times.rank(method='dense')", "age / age.groupby(arm).transform('max')"]
)
def test_a_term_that_depends_on_other_rows_is_not_predicted(term):
    read = Formula("mean", f"I({term})", Covariates.read(TABLE))
    with pytest.raises(ValueError, match="depends on other rows"):
        read.matrix(Covariates.read(TABLE[:1]))


def test_float32_is_compared_as_it_is_written():
    dose = np.array([0.1, 0.2, 0.4], "float32")
    assert design({"dose": dose}, "1 + I(dose > 0.2)").iloc[:, 1].tolist() == [0, 0, 1]


def test_dates_and_intervals_reach_the_simulator_as_they_are_given_and_after_loading(tmp_path):
    days = [datetime.date(2020, 1, day) for day in (1, 2)]
    table = pd.DataFrame({"day": days * 60, "band": pd.cut(TABLE.age, [0, 50, 99])})
    shifts = 10.0 * (table.day == days[1]) + 20.0 * (TABLE.age > 50)

    def simulator(theta, covariates, rng):
        shift = 10.0 * (covariates["day"] == days[1]) + 20.0 * (covariates["band"] == pd.Interval(50, 99))
        return rng.normal(theta[:, 0] + shift)

    fit(table, "C(day)", TABLE.y + shifts, simulator).save(tmp_path / "fit")
    loaded = Estimate.load(tmp_path / "fit", simulator=simulator, formulas={"mean": "C(day)"})
    assert loaded.parameter_names[1] == "mean_C(day)[T.2020-01-02]"
    means = loaded.fitted_parameters()["mean"] + shifts
    for new in (None, table):
        assert loaded.simulate(new, 50).mean(0)[:, 0].numpy() == pytest.approx(means, abs=1)


def test_a_column_that_few_rows_use_is_saved_and_an_unused_level_is_not(tmp_path):
    def simulator(theta, covariates, rng):
        return rng.normal(theta[:, 0] + covariates.filter(like="risk").sum(axis=1))

    table = TABLE.assign(risk=30.0 * (TABLE.index == 77), arm=pd.Categorical(TABLE.arm, [*"bcd", "secret"]))
    table["note"] = pd.Series({3: "fasting"})
    fit(table, "arm", TABLE.y + table.risk, simulator).save(tmp_path / "fit")
    assert b"secret" not in (tmp_path / "fit").read_bytes()
    assert Estimate.load(tmp_path / "fit", simulator=simulator).simulate().argmax() == 77


def by_name(theta, covariates, rng):
    return rng.normal(theta[:, 0] * covariates["times"])


@pytest.mark.parametrize(
    ("simulator", "formula", "kept"),
    [
        (normal, "age", ["age"]),
        (by_name, "age", ["age", "times"]),
        (lambda theta, covariates: by_name(theta, covariates, rng(None)), "age", ["age", "times"]),
        (lambda theta, covariates, rng: rng.normal(theta[:, 0]), "1", []),
    ],
)
def test_a_file_holds_only_the_columns_that_the_fit_used(simulator, formula, kept, tmp_path):
    table = TABLE.assign(
        patient=[f"private {row}" for row in range(120)], ward=[f"secret {row // 2}" for row in range(120)]
    )
    result = fit(table.assign(note=None), formula, simulator=simulator, clusters="ward")
    result.plot_fit("arm")
    result.save(tmp_path / "fit")
    content = (tmp_path / "fit").read_bytes()
    assert b"private" not in content and b"secret" not in content and b"patient" not in content
    loaded = Estimate.load(tmp_path / "fit", simulator=simulator)
    with pytest.raises(ValueError, match=f"They are {', '.join(map(repr, kept))}\\. A saved result"):
        loaded.plot_fit("arm")
    torch.testing.assert_close(loaded.simulate(None, 400).mean(0), result.simulate(None, 400).mean(0), atol=0.5, rtol=0)


def test_a_simulator_that_reads_by_position_keeps_its_columns(tmp_path):
    def simulator(theta, covariates, rng):
        return rng.normal(theta[:, 0] * covariates.to_numpy()[:, 1])

    table = TABLE.assign(y=rng(1).normal(1.2 * TABLE.times))

    def density(x, slope, sd, covariates):
        return normal_density(x, slope * torch.tensor(covariates.times.to_numpy())[:, None])

    covariates = table[["age", "times"]]
    result = fit_exactly(LINE(simulator=simulator), density, table.y, covariates=covariates, fixed={"sd": 1})
    assert_exact(result, *least_squares(table, "0 + times"))
    result = fit(covariates, "1", table.y, simulator)
    result.save(tmp_path / "fit")
    assert torch.equal(Estimate.load(tmp_path / "fit", simulator=simulator).simulate(), result.simulate())


def test_a_simulators_covariates_are_checked_where_it_reads_them():
    with pytest.raises(ValueError, match=r"'times' has a gap.*row 3"):
        fit(TABLE.assign(times=TABLE.times.mask(TABLE.index == 3)), "1", simulator=by_name)

    def by_code(theta, covariates, rng):
        return rng.normal(theta[:, 0] + 100.0 * covariates["arm"].cat.codes)

    result = fit(
        TABLE.astype({"arm": "category"}), "1", TABLE.y + 100 * pd.Categorical(TABLE.arm).codes.astype(int), by_code
    )
    assert float(result.simulate({"arm": ["d"]})) == pytest.approx(200 + result.theta.item(), abs=6)
    with pytest.raises(ValueError, match="lack the column 'arm'"):
        result.simulate({"age": [30]})


def autoregression(theta, rng):
    x = rng.normal(size=(len(theta), 50))
    for step in range(1, 50):
        x[:, step] += theta[:, 0] * x[:, step - 1]
    return x


def test_series_in_columns_are_not_taken_for_short_rows():
    x, inference = (
        autoregression(np.full((20, 1), 0.6), rng()),
        in_box(autoregression, [-0.9], [0.9], structure="series"),
    )
    columns = pd.DataFrame(x.T).add_prefix("subject")
    for data in (columns, columns[:15], columns.to_dict("series"), x.T, torch.tensor(x.T[:45])):
        with pytest.raises(ValueError, match="transpose"):
            inference.fit(data, missing="ignore")
    with pytest.raises(ValueError, match="transpose"):
        inference.fit(columns)
    for data in (columns.T.to_numpy(), x[:, :40], list(x[:, :15])):
        with pytest.raises(ValueError, match="start has"):  # The data pass, and the next check is reached.
            inference.fit(data, missing="ignore", start={"theta_1": 5})


def test_appended_simulations_are_paired_by_their_index():
    with pytest.raises(ValueError, match="index of x differs from that of theta"):
        in_box(None, [0], [100]).append_simulations(TABLE.age, SHUFFLED.y)
