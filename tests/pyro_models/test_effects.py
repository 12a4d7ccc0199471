"""The ways to write random effects in Pyro become the same formulas, or are refused. Nothing is fitted."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.reparam import LocScaleReparam

from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.formulas import Formula
from sbi_scorematch.pyro.arguments import Arguments
from sbi_scorematch.pyro.examiner import Examiner
from sbi_scorematch.pyro.indexed import find_indexed
from sbi_scorematch.pyro.model import PyroModel
from sbi_scorematch.pyro.program import Program

pytestmark = pytest.mark.filterwarnings("error::sbi_scorematch.ScoreMatchWarning")

G, N = 7, 35
GROUP = torch.arange(N) * 3 % G
ITEM = torch.arange(N) // G
X = torch.linspace(-1, 2, N)
STANDARD = dist.Normal(0.0, 1.0)
ANY = (0, math.inf)


def rows(predictor):
    """A model whose rows have the means `predictor(group, item, x)`."""

    def model(group, item, x, y):
        mean = predictor(group, item, x)
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    return model


def adapt(model, **options):
    return PyroModel(model, (GROUP, ITEM, X, torch.zeros(N)), **options)


def translate(model):
    """Only the translation, without the slower checks of the rows."""
    arguments = Arguments.of(model, (GROUP, ITEM, X, torch.zeros(N)), {})
    return find_indexed(Examiner(Program(model, arguments, torch.device("cpu"))), ["y"], [])


def assert_means(indexed, expected, **parameters):
    """The rewritten model has these `parameters`, at which its rows have the `expected` means."""
    assert set(indexed.parameters) == set(parameters)
    trace = indexed.examiner.draw({name: torch.tensor(value) for name, value in parameters.items()})
    torch.testing.assert_close(trace["y"].distribution.mean, expected * torch.ones(N))


def columns(indexed):
    return {name: column.tolist() for name, column in indexed.columns.items()}


def mean():
    return pyro.sample("mean", dist.Normal(0.0, 3.0))


def spread(law=None, name="s"):
    return pyro.sample(name, dist.HalfNormal(2.0) if law is None else law)


def effects(law, name="e", plate="subjects", size=G):
    with pyro.plate(plate, size):
        return pyro.sample(name, law)


def centred(group, item, x):
    return effects(dist.Normal(mean(), spread()))[group]


def scaled(scale):
    return lambda group, item, x: mean() + scale() * effects(STANDARD)[group]


@pytest.mark.parametrize(
    ("predictor", "alias", "bounds"),
    [
        (centred, "s", ANY),
        (scaled(lambda: spread(dist.Uniform(0.1, 0.3))), "s", (0.1, 0.3)),
        (scaled(lambda: spread(STANDARD).exp()), None, ANY),
        (scaled(lambda: pyro.deterministic("sd", spread(dist.Uniform(-2.0, 0.0)).exp())), "sd", (math.exp(-2), 1)),
        (scaled(lambda: spread(dist.Uniform(0.0, 4.0)).sqrt()), None, (0, 2)),
        (scaled(lambda: torch.nn.functional.softplus(spread(STANDARD))), None, ANY),
        (scaled(lambda: spread(dist.HalfCauchy(torch.ones(1)))), "s[0]", ANY),
        (lambda g, i, x: effects(dist.Normal(mean(), spread(dist.Uniform(1.0, 4.0)).rsqrt()))[g], None, (0.5, 1)),
        (lambda g, i, x: effects(dist.LogNormal(mean(), spread())).log()[g], "s", ANY),
    ],
)
def test_one_intercept(predictor, alias, bounds):
    indexed = translate(rows(predictor))
    assert columns(indexed) == {"subjects": GROUP.tolist()}
    assert indexed.formulas == {"e": "0 + (1 | `subjects`)"}
    assert indexed.aliases == ({"e_1|subjects_sigma": alias} if alias else {})
    assert indexed.bounds == {"e_1|subjects_sigma": pytest.approx(bounds)}
    assert_means(indexed, 1.7, mean=1.0, e=0.7)


def test_effects_with_no_plate_take_the_name_of_their_index():
    def predictor(group, item, x):
        return pyro.sample("e", dist.Normal(mean(), spread()).expand([G]).to_event(1))[group]

    indexed = translate(rows(predictor))
    assert columns(indexed) == {"group": GROUP.tolist()}
    assert indexed.aliases == {"e_1|group_sigma": "s"}


def test_pyros_own_reparametrisation():
    indexed = adapt(pyro.poutine.reparam(rows(centred), {"e": LocScaleReparam()})).indexed
    assert indexed.aliases == {"e_decentered_1|subjects_sigma": "s"}
    assert_means(indexed, 1.7, mean=1.0, e_decentered=0.7)


def test_rows_that_are_a_threshold_find_their_groups():
    def model(group, item, x, y):
        level = scaled(lambda: spread(STANDARD).exp())(group, item, x)
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Delta((level + pyro.sample("noise", STANDARD) > 0).float()), obs=y)

    assert columns(translate(model)) == {"subjects": GROUP.tolist()}


def test_independent_slopes():
    def predictor(group, item, x):
        spreads = spread(dist.Uniform(0.0, torch.tensor([1.0, 2.0])).to_event(1))
        own = (spreads * effects(STANDARD.expand([2]).to_event(1)))[group]
        return mean() + own[:, 0] + own[:, 1] * x

    indexed = translate(rows(predictor))
    assert indexed.formulas == {"e[0]": "0 + (1 | `subjects`)", "e[1]": "0 + (1 | `subjects`)"}
    assert {indexed.aliases[name]: ends for name, ends in indexed.bounds.items()} == {"s[0]": (0, 1), "s[1]": (0, 2)}
    assert_means(indexed, 1.5 - 2 * X, mean=1.0, e=[0.5, -2.0])


def spreads():
    return spread(dist.HalfNormal(torch.ones(2)).to_event(1))


def cholesky():
    return pyro.sample("L", dist.LKJCholesky(2, 2.0))


def multivariate():
    return effects(dist.MultivariateNormal(torch.zeros(2), scale_tril=spreads()[:, None] * cholesky()))


def transposed():
    return (spreads().diag() @ cholesky() @ pyro.sample("e", STANDARD.expand([2, G]).to_event(2))).T


def by_covariance():
    scale = spreads().diag()
    return effects(dist.MultivariateNormal(torch.zeros(2), scale @ pyro.sample("R", dist.LKJ(2, 2.0)) @ scale))


def by_hand(law=None):
    rho = pyro.sample("rho", law or dist.Uniform(-1.0, 1.0))
    first, second = effects(STANDARD.expand([2]).to_event(1)).unbind(-1)
    return spreads() * torch.stack([first, rho * first + (1 - rho**2).sqrt() * second], -1)


def line(pairs, column=lambda x: x):
    def predictor(group, item, x):
        own = pairs()[group]
        return mean() + own[:, 0] + own[:, 1] * column(x)

    return predictor


@pytest.mark.parametrize(
    ("pairs", "factor", "correlation"),
    [
        (multivariate, "subjects", "L_corr[1,0]"),
        (transposed, "group", "L_corr[1,0]"),
        (by_covariance, "subjects", "R[1,0]"),
        (by_hand, "subjects", "rho"),
    ],
)
def test_correlated_slopes(pairs, factor, correlation):
    indexed = translate(rows(line(pairs)))
    assert indexed.formulas == {"e": f"0 + (1 + `x` | `{factor}`)"}
    assert columns(indexed) == {factor: GROUP.tolist(), "x": X.tolist()}
    names = [f"e_1|{factor}_sigma", f"e_x|{factor}_sigma", f"e_1,x|{factor}_corr"]
    assert indexed.aliases == dict(zip(names, ["s[0]", "s[1]", correlation], strict=True))
    assert_means(indexed, 1.7, mean=1.0, e=0.7)


def test_a_design_matrix_whose_intercept_comes_last():
    def model(group, data):
        own = pyro.sample("beta", STANDARD.expand([2]).to_event(1)) + multivariate()[group]
        with pyro.plate("n", len(group)):
            pyro.sample("y", dist.Normal((own * data["X"]).sum(-1), 1.0), obs=data["y"])

    adapted = PyroModel(model, (GROUP, {"X": torch.stack([X, torch.ones(N)], 1), "y": torch.zeros(N)}))
    table, formulas, aliases, _ = adapted.with_groups(*adapted.read())
    assert formulas == {"e": "0 + (1 + `data['X'][0]` | `subjects`)"}
    formula = Formula("e", "1 + `data['X'][0]`", Covariates.read(table))
    np.testing.assert_allclose(formula.matrix()[0], np.column_stack([np.ones(N), X]))
    assert aliases["e_1|subjects_sigma"] == "s[1]" and aliases[f"{formula.names[1]}|subjects_sigma"] == "s[0]"
    theta = torch.tensor([2.0, 1.0, 0.7]).expand(100 * N, 3)
    outcomes = adapted.simulator(theta, pd.concat([table] * 100)).reshape(100, N)
    torch.testing.assert_close(outcomes.mean(0), 1.7 + 2 * X, atol=0.6, rtol=0)


def test_crossed_factors():
    def predictor(group, item, x):
        words = spread(dist.Uniform(0.0, 1.0), "t") * effects(STANDARD, "w", "items", 5)
        return centred(group, item, x) + words[item]

    indexed = translate(rows(predictor))
    assert columns(indexed) == {"items": ITEM.tolist(), "subjects": GROUP.tolist()}
    assert indexed.formulas == {"w": "0 + (1 | `items`)", "e": "0 + (1 | `subjects`)"}
    assert {indexed.aliases[name]: ends for name, ends in indexed.bounds.items()} == {"t": (0, 1), "s": ANY}
    assert_means(indexed, 1.5, mean=1.0, e=0.7, w=-0.2)


def test_nested_factors():
    school = torch.arange(G) % 3

    def predictor(group, item, x):
        schools = effects(dist.Normal(mean(), spread(name="t")), "u", "schools", 3)
        return effects(dist.Normal(schools[school], spread()))[group]

    indexed = translate(rows(predictor))
    assert columns(indexed) == {"schools": school[GROUP].tolist(), "subjects": GROUP.tolist()}
    assert indexed.aliases == {"u_1|schools_sigma": "t", "e_1|subjects_sigma": "s"}
    assert_means(indexed, 1.5, mean=1.0, e=0.7, u=-0.2)


def test_eight_schools():
    def model(error, y):
        effect = effects(dist.Normal(mean(), spread(dist.HalfCauchy(5.0))), plate="schools", size=len(y))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Normal(effect, error), obs=y)

    errors = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    adapted = PyroModel(model, (errors, torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])))
    table, _, aliases, _ = adapted.with_groups(*adapted.read())
    pd.testing.assert_frame_equal(table, pd.DataFrame({"schools": range(8), "error": errors}))
    assert aliases == {"e_1|schools_sigma": "s"}


def one_spread_twice(group, item, x):
    return spread() * (effects(STANDARD)[group] + effects(STANDARD, "w", "items", 5)[item])


def looped(group, item, x):
    return spread() * torch.stack([pyro.sample(f"e_{g}", STANDARD) for g in pyro.plate("subjects", G)])[group]


def two_memberships(group, item, x):
    own = spread() * effects(STANDARD)
    return own[group] + own[item]


def beside_another_parameter(group, item, x):
    both = spreads()
    return both[0] * effects(STANDARD)[group] + both[1] * x


@pytest.mark.parametrize(
    "predictor",
    [
        lambda g, i, x: effects(dist.Laplace(mean(), spread()))[g],
        lambda g, i, x: effects(dist.Normal(mean(), 1.0))[g],
        lambda g, i, x: spread() * effects(dist.StudentT(4.0))[g],
        lambda g, i, x: spread() * (x + effects(STANDARD)[g]),
        lambda g, i, x: spreads()[i % 2] * effects(STANDARD)[g],
        one_spread_twice,
        looped,
        two_memberships,
        beside_another_parameter,
        line(multivariate, lambda x: x.clamp(max=1.9)),
        line(lambda: by_hand(dist.Uniform(0.0, 1.0))),
    ],
)
def test_other_forms_are_never_fixed_effects_in_silence(predictor):
    with pytest.raises(ValueError, match="random effects"):
        adapt(rows(predictor))


def test_fixed_effects_stay_fixed():
    def decay(group, item, x):
        return effects(STANDARD)[group] * (-spread() * x).exp()

    def mixture(group, item, x, y):
        centres = pyro.sample("centres", dist.Normal(0.0, spread()).expand([3]).to_event(1))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Normal(centres[pyro.sample("k", dist.Categorical(torch.ones(3)))], 1.0), obs=y)

    assert translate(rows(decay)) is None
    assert translate(mixture) is None
    assert translate(pyro.condition(rows(scaled(spread)), {"s": torch.tensor(2.0)})) is None
    assert adapt(rows(two_memberships), parameters=["s", "e"]).indexed is None
