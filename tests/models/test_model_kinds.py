"""Repeated measures, panels, categories and quantiles, against their packages and refits."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mtest import Estimates, MTestWarning, StepDown
from mtest._models.correlated_rows import decorrelated_fit
from mtest._models.reading import read_fit

sm = pytest.importorskip("statsmodels.api")
OrderedModel = pytest.importorskip("statsmodels.miscmodels.ordinal_model").OrderedModel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:statsmodels")


@pytest.fixture
def pf():
    return pytest.importorskip("pyfixest")


@pytest.fixture
def panel():
    return pytest.importorskip("linearmodels.panel")


@pytest.fixture
def visits():
    """60 patients with 2 to 5 visits, in the order of the visits."""
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(60), rng.integers(2, 6, 60))
    table = pd.DataFrame({"id": patient + 1, "treat": patient % 2, "site": patient // 3})
    table["visit"], table["x"] = table.groupby("id").cumcount(), rng.normal(size=len(table))
    own = rng.normal(size=(2, 60))[:, patient]
    table["y"] = 0.5 * table.treat + own[0] + (0.5 + 0.5 * own[1]) * table.x
    table["y"] += rng.normal(size=len(table))
    table["yes"], table["count"] = 1 * (table.y > 0), rng.poisson(np.exp(0.3 * table.y))
    table["grade"], table["w"] = np.digitize(table.y, [-0.5, 1]), rng.uniform(0.5, 2, 60)[patient]
    table["half"] = table.visit // 2
    return table.sort_values("visit", kind="stable")


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings(action="ignore"):
        return function(*args, **kwargs)


def read(fit, data=None):
    return read_fit("mine", fit, data)


def influence(fit):
    """Return those of the fit's own clusters, or else of its rows."""
    rows = pd.DataFrame(np.linalg.solve(fit.information, fit.scores.T).T)
    return (rows.groupby(fit.clusters[0]).sum() if fit.clusters else rows).to_numpy()


def errors(fit):
    return np.linalg.norm(influence(fit), axis=0)


def summary(fits, terms="treat", *, groups=None, **options):
    estimates = Estimates.from_models(fits, terms, **options)
    return StepDown(n_resamples=199, random_state=0).fit(estimates, groups=groups).summary()


def gee(data, formula="y ~ treat + x", correlation=None, **options):
    correlation = correlation or sm.cov_struct.Exchangeable()
    return quietly(sm.GEE.from_formula(formula, "id", data, cov_struct=correlation, **options).fit)


def mixed(data, **options):
    return quietly(sm.MixedLM.from_formula("y ~ treat + x", data, groups="id", **options).fit)


def ordered(data, distr="logit", method="bfgs", **options):
    model = OrderedModel(data.grade, data[["treat", "x"]], distr=distr)
    return quietly(model.fit, method=method, disp=False, **options)


def multinomial(data, formula="grade ~ treat + x"):
    return quietly(sm.MNLogit.from_formula(formula, data).fit, disp=False)


@settings(max_examples=20)
@given(
    st.lists(st.integers(1, 7), min_size=2, max_size=5), st.floats(-0.45, 0.9), st.integers(0, 99)
)
def test_decorrelated_rows_add_up_to_generalized_least_squares(sizes, rho, seed):
    rng, n = np.random.default_rng(seed), sum(sizes)
    X, residuals, weights = rng.normal(size=(n, 2)), rng.normal(size=n), rng.uniform(1, 2, n)
    groups = np.split(rng.permutation(n), np.cumsum(sizes)[:-1])

    def inverse(size):
        """With a negative rho, this has a negative eigenvalue for the larger sizes."""
        return np.eye(size) + rho

    fit = decorrelated_fit(
        X,
        residuals,
        weights,
        groups,
        lambda _, columns: inverse(columns.shape[1]) @ columns,
        **dict.fromkeys(["index", "labelled", "terms", "coefficients", "kind"]),
    )
    information = 0
    for rows in groups:
        weighted = X[rows].T @ (
            inverse(len(rows)) * np.sqrt(np.outer(weights[rows], weights[rows]))
        )
        assert_allclose(fit.scores[rows].sum(axis=0), weighted @ residuals[rows], atol=1e-9)
        information += weighted @ X[rows]
    assert_allclose(fit.information, information, atol=1e-9)


GEES = {
    "independent": lambda d: gee(d, correlation=sm.cov_struct.Independence(), weights=d.x**2),
    "weighted": lambda d: gee(d, weights=d.w * (d.id > 3)),
    "autoregressive": lambda d: gee(d, correlation=sm.cov_struct.Autoregressive(grid=True)),
    "stationary": lambda d: gee(d, "x ~ treat", sm.cov_struct.Stationary(max_lag=1, grid=True)),
    "unstructured": lambda d: gee(
        d[d.visit < 3],
        correlation=sm.cov_struct.Unstructured(),
        time=d.visit[d.visit < 3].to_numpy(),
    ),
    "nested": lambda d: gee(d, correlation=sm.cov_struct.Nested(), dep_data=["half"]),
    "logit": lambda d: gee(d, "yes ~ treat + x", family=sm.families.Binomial()),
    "poisson": lambda d: gee(d, "count ~ treat + x", family=sm.families.Poisson(), exposure="w"),
    "incomplete": lambda d: gee(d.assign(y=d.y.where(d.x < 1))),
}


@pytest.mark.parametrize("name", GEES)
def test_a_gee_has_its_own_robust_errors(visits, name):
    own = GEES[name](visits)
    fit = read(own)
    assert fit.converged
    assert_allclose(errors(fit), own.bse, rtol=1e-6)
    assert_array_equal(fit.clusters[0], visits.id[fit.index])


def test_gees_may_share_one_working_correlation(visits):
    shared = sm.cov_struct.Exchangeable()
    first, _ = gee(visits, correlation=shared), gee(visits[:150], "x ~ treat", shared)
    before = shared.dep_params
    assert_allclose(errors(read(first)), first.bse, rtol=1e-6)
    assert shared.dep_params == before


def test_own_groups_are_the_clusters_although_each_model_lacks_some_rows(visits, rng):
    family = {k: gee(visits[rng.random(len(visits)) < 0.6]) for k in range(3)}
    pd.testing.assert_frame_equal(summary(family), summary(family, groups=visits.id))


def test_an_independent_gee_is_least_squares_with_groups(visits):
    as_gee = summary(gee(visits, correlation=sm.cov_struct.Independence()))
    plain = summary(sm.OLS.from_formula("y ~ treat + x", visits).fit(), groups=visits.id)
    assert_allclose(as_gee[["se", "adjusted_pvalue"]], plain[["se", "adjusted_pvalue"]])


def test_the_errors_of_a_gee_are_those_of_leaving_out_each_patient(visits):
    own = gee(visits, "y ~ treat")
    X, y, rho = own.model.exog, own.model.endog, own.cov_struct.dep_params
    same = np.equal.outer(*[visits.id.to_numpy()] * 2)
    precision = np.linalg.inv(rho * same + (1 - rho) * np.eye(len(y)))
    moves = []
    for patient in visits.id.unique():
        weighted = X.T @ precision * (visits.id != patient).to_numpy()
        moves.append(np.linalg.solve(weighted @ X, weighted @ y)[1] - own.params["treat"])
    assert_allclose(summary(own)["se"], np.linalg.norm(moves), rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"re_formula": "~x"}, {"re_formula": "1", "vc_formula": {"slope": "0 + x"}}]
)
def test_a_mixed_model_has_the_sandwich_of_its_own_covariance(visits, options):
    own = mixed(visits, **options)
    scores, information = [], 0
    for _, rows in visits.assign(one=1).groupby("id"):
        X, Z = rows[["one", "treat", "x"]].to_numpy(), rows[["one", "x"]].to_numpy()[:, : own.k_re]
        V = Z @ np.asarray(own.cov_re) @ Z.T + own.scale * np.eye(len(rows))
        weighted = np.linalg.solve(V + own.vcomp.sum() * np.outer(rows.x, rows.x), X).T
        scores.append(weighted @ (rows.y - X @ own.fe_params))
        information += weighted @ X
    fit = read(own)
    assert fit.terms == ("Intercept", "treat", "x")
    assert_allclose(influence(fit), np.linalg.solve(information, np.transpose(scores)).T, atol=1e-9)
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(information))), own.bse_fe, rtol=0.03)


@pytest.mark.parametrize("distr", ["logit", "probit"])
def test_an_ordered_model_has_its_own_robust_errors(visits, distr):
    own = ordered(visits, distr)
    theirs = own.model.score_obs(own.params.to_numpy()) @ own.cov_params().to_numpy()
    fit = read(own)
    assert_allclose(influence(fit), theirs[:, :2], atol=1e-5)
    assert fit.terms == ("treat", "x") and fit.logarithmic == (distr == "logit")


def test_two_categories_are_a_logit(visits):
    visits["grade"] = visits.yes
    logit = summary(sm.Logit.from_formula("yes ~ treat + x", visits).fit(disp=False))
    for fit in (ordered(visits), multinomial(visits)):
        assert_allclose(summary(fit)[["estimate", "se"]], logit[["estimate", "se"]], rtol=1e-3)


def test_categories_may_be_words(visits):
    words = pd.Categorical.from_codes(visits.grade, ["low", "middle", "high"], ordered=True)
    named = visits.assign(grade=words)
    by_formula = OrderedModel.from_formula("grade ~ treat + x", named, distr="logit")
    for fit in (ordered(named), by_formula.fit(method="bfgs", disp=False)):
        assert_allclose(errors(read(fit)), errors(read(ordered(visits))), rtol=1e-6)
    fit = sm.MNLogit(named.grade, named[["treat"]].assign(one=1)).fit(disp=False)
    assert list(summary(fit).index) == ["middle vs low", "high vs low"]


def test_a_multinomial_logit_is_a_model_for_each_category(visits):
    own = sm.MNLogit.from_formula("grade ~ treat + x", visits).fit(disp=False, cov_type="HC0")
    fits = read(own)
    assert_allclose(np.transpose([errors(fit) for fit in fits.values()]), own.bse, rtol=1e-6)
    family = {"grade": own, "y": sm.OLS.from_formula("y ~ treat", visits).fit()}
    table = summary(family, {"grade": "treat", "y": "treat"}, exponentiate=["grade"])
    assert list(table.index) == ["grade: 1 vs 0", "grade: 2 vs 0", "y"]
    assert_allclose(table["estimate"][:2], np.exp(own.params.loc["treat"]))
    between = Estimates.from_models(own, "treat").compare(control="1 vs 0")
    other_base = multinomial(visits.assign(grade=(visits.grade - 1) % 3))
    direct, compared = summary(other_base).iloc[0], StepDown().fit(between).summary().iloc[0]
    assert_allclose(compared["estimate"], direct["estimate"])
    assert_allclose(compared["se"], direct["se"], rtol=0.01)


@pytest.mark.parametrize("model", [ordered, multinomial])
def test_an_arm_in_one_extreme_category_is_never_tested(visits, model):
    separated = model(visits.assign(grade=visits.grade * (1 - visits.treat)))
    family = {"bad": separated, "y": sm.OLS.from_formula("y ~ treat + x", visits).fit()}
    with pytest.warns(MTestWarning, match="Left out.*bad"):
        assert not summary(family)["rejected"][:-1].any()


@pytest.mark.parametrize(("q", "spread"), [(0.5, 1), (0.8, 1), (0.5, 3)])
def test_a_quantile_has_the_error_that_theory_gives(rng, q, spread):
    from scipy.stats import norm

    treat = 1.0 * (np.arange(8000) < 2000)
    y = (rng.normal(size=8000) - norm.ppf(q)) * np.where(treat, spread, 1)
    own = sm.QuantReg(y, sm.add_constant(treat)).fit(q)
    expected = np.sqrt(q * (1 - q) * (spread**2 / 2000 + 1 / 6000)) / norm.pdf(norm.ppf(q))
    assert_allclose(errors(read(own))[1], expected, rtol=0.15)
    # The package's errors are right only if the arms have the same spread.
    assert (abs(errors(read(own))[1] / own.bse[1] - 1) < 0.15) == (spread == 1)


def test_a_quantile_has_the_error_of_a_bootstrap_that_refits(rng):
    X = np.column_stack([np.ones(1000), rng.uniform(size=1000)])
    y = rng.normal(size=1000) * (0.5 + X[:, 1])
    resamples = rng.integers(1000, size=(60, 1000))
    slopes = [sm.QuantReg(y[rows], X[rows]).fit(p_tol=1e-3).params[1] for rows in resamples]
    assert_allclose(errors(read(sm.QuantReg(y, X).fit()))[1], np.std(slopes), rtol=0.3)


def test_a_quantile_that_was_cut_short_says_so(visits):
    model = sm.QuantReg.from_formula("y ~ treat + x", visits)
    assert read(model.fit(0.8)).converged
    assert not read(quietly(model.fit, 0.8, max_iter=1)).converged


def test_a_cloglog_link_gives_a_hazard_ratio(visits):
    family = sm.families.Binomial(sm.families.links.CLogLog())
    plain = sm.GLM.from_formula("yes ~ treat", visits, family=family).fit()
    for fit in (plain, gee(visits, "yes ~ treat", family=family)):
        assert_allclose(summary(fit, exponentiate=True)["estimate"], np.exp(fit.params["treat"]))


def test_refusals_have_ways_out_that_work(visits, rng):
    def median(data):
        return quietly(sm.QuantReg.from_formula("grade ~ treat", data).fit)

    unused = visits.assign(grade=pd.Categorical(visits.grade, range(4)))
    X = visits[["treat"]].assign(one=1)
    for fit, words, mended in [
        (gee(visits, weights=visits.x**2), "Independence", GEES["independent"](visits)),
        (ordered(visits, method="nm", maxiter=20), "method='bfgs'", ordered(visits)),
        (
            median(visits),
            "add uniform noise",
            median(visits.assign(grade=visits.grade + rng.uniform(-0.5, 0.5, len(visits)))),
        ),
        (
            quietly(sm.MNLogit(unused.grade, X).fit, disp=False),
            "remove_unused_categories",
            sm.MNLogit(unused.grade.cat.remove_unused_categories(), X).fit(disp=False),
        ),
    ]:
        with pytest.raises(ValueError, match=f"The model 'mine' .*{words}"):
            read(fit)
        assert np.isfinite(summary(mended)["se"]).all()


def test_penalties_constraints_and_crossed_effects_are_refused(visits):
    few = visits[visits.id < 15]
    crossed = mixed(few.assign(id=1), vc_formula={"site": "0 + C(site)"})
    # From arrays, since statsmodels cannot penalize a formula's model under pandas 3.
    model = sm.MixedLM(few.y.to_numpy(), few[["treat", "x"]].to_numpy(), few.id.to_numpy())
    penalized = quietly(model.fit_regularized, alpha=1.0, maxit=2)
    constrained = gee(few, constraint=(np.array([[0.0, 1, 0]]), np.zeros(1)))
    for fit, words in [
        (crossed, "one group"),
        (penalized, "penalized"),
        (constrained, "penalized"),
    ]:
        with pytest.raises(ValueError, match=words):
            read(fit)


def panel_fit(panel, data, model, formula, weighted=False, **options):
    data = data.set_index(["id", "visit"])
    model = getattr(panel, model).from_formula(formula, data, weights=data.w if weighted else None)
    return model.fit(**{"cov_type": "clustered", "cluster_entity": True} | options, debiased=False)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("model", "formula"),
    [
        ("PanelOLS", "y ~ x + EntityEffects"),
        ("PanelOLS", "y ~ 1 + x + EntityEffects + TimeEffects"),
        ("RandomEffects", "y ~ 1 + treat + x"),
        ("PooledOLS", "y ~ 1 + treat + x"),
    ],
)
def test_a_panel_has_its_own_clustered_errors(panel, visits, model, formula, weighted):
    options = {"auto_df": False, "count_effects": False} if model == "PanelOLS" else {}
    own = panel_fit(panel, visits, model, formula, weighted, **options)
    fit = read(own)
    assert_allclose(errors(fit), own.std_errors[list(fit.terms)], rtol=1e-6)
    assert_array_equal(fit.clusters, [fit.index.get_level_values("id")])


def test_a_panel_is_clustered_by_its_entities_unless_it_says_otherwise(panel, pf, visits):
    data = visits.set_index(["id", "visit"])
    model = panel.PanelOLS.from_formula("y ~ 1 + x + EntityEffects", data)
    expected = summary(pf.feols("y ~ x | id", visits, vcov={"CRV1": "id"}), "x")["se"]
    for kind in ("unadjusted", "robust", "clustered"):
        assert_allclose(summary(model.fit(cov_type=kind), "x")["se"], expected)
    by_site = read(model.fit(cov_type="clustered", clusters=data.site))
    assert_array_equal(by_site.clusters, [data.site])
    assert read(model.fit(cov_type="kernel")).serial
    both = model.fit(cov_type="clustered", cluster_entity=True, cluster_time=True)
    assert len(read(both).clusters) == 2
    with pytest.raises(ValueError, match="cluster_entity=True"):
        options = {"cluster_entity": False, "cluster_time": True}
        read(panel_fit(panel, visits, "RandomEffects", "y ~ 1 + x", **options))
    with pytest.raises(TypeError, match="BetweenOLS"):
        read(panel.BetweenOLS.from_formula("y ~ x", data).fit())


@pytest.mark.parametrize("family", ["logit", "probit", "gaussian"])
def test_feglm_has_its_own_robust_errors(pf, visits, family):
    plain = pf.ssc(k_adj=False, G_adj=False)
    own = pf.feglm("yes ~ treat + x | visit", visits, family, vcov={"CRV1": "id"}, ssc=plain)
    fit = read(own, visits)
    assert_allclose(errors(fit), own.se(), rtol=1e-5)
    assert fit.logarithmic == (family == "logit") and fit.index.equals(visits.index)


def test_an_older_feglm_is_refused(pf, visits, monkeypatch):
    own = pf.feglm("yes ~ treat", visits, "logit")
    monkeypatch.setattr(pf, "__version__", "0.40.1")
    with pytest.raises(ValueError, match=r"Upgrade pyfixest to 0\.60"):
        read(own)


def test_a_multiple_estimation_is_a_family(pf, visits):
    visits.loc[visits.x > 1.5, "count"] = np.nan
    several = pf.feols("y + count ~ treat + x | visit", visits, vcov={"CRV1": "id"})
    pd.testing.assert_frame_equal(summary(several), summary(several.all_fitted_models))
    family = {"linear": several, "gee": gee(visits)}
    table = summary(family, data={"linear": visits})
    assert list(table.index) == [*(f"linear: {name}" for name in several.all_fitted_models), "gee"]


def refitted_panel(data, model, formula):
    return panel_fit(pytest.importorskip("linearmodels.panel"), data, model, formula)


def refitted_feglm(data):
    feglm = pytest.importorskip("pyfixest").feglm
    return feglm("yes ~ treat + x | half", data, "logit", vcov={"CRV1": "id"})


REFITS = {
    "gee": (GEES["logit"], "id"),
    "mixed": (mixed, "id"),
    "ordered": (ordered, "row"),
    "multinomial": (multinomial, "row"),
    "fixed effects": (lambda d: refitted_panel(d, "PanelOLS", "y ~ x + EntityEffects"), "id"),
    "random effects": (lambda d: refitted_panel(d, "RandomEffects", "y ~ 1 + treat + x"), "id"),
    "feglm": (refitted_feglm, "id"),
}


@pytest.mark.parametrize("name", REFITS)
def test_influences_foretell_a_bootstrap_that_refits(visits, name):
    def last(fit):
        return fit["2 vs 0"] if isinstance(fit, dict) else fit

    (model, unit), rng = REFITS[name], np.random.default_rng(0)
    fit = last(read(model(visits)))
    units = visits.assign(row=np.arange(len(visits))).groupby(unit).indices
    members, moves, foretold = list(units.values()), [], []
    for drawn in rng.integers(len(units), size=(6, len(units))):
        rows = [members[own] for own in drawn]
        labels = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        resample = visits.iloc[np.concatenate(rows)].assign(id=labels).reset_index(drop=True)
        moves.append(last(read(model(resample))).coefficients - fit.coefficients)
        foretold.append(influence(fit)[drawn].sum(axis=0))
    assert np.linalg.norm(np.subtract(moves, foretold)) < 0.3 * np.linalg.norm(moves)


@pytest.mark.parametrize("name", ["gee", "mixed", "random effects"])
def test_a_small_arm_that_may_lack_the_tail_is_guarded(request, visits, name):
    visits["treat"] = 1 * (visits.id <= 8)
    visits["y"] = np.exp(visits.y) * np.where(visits.treat, 0.1, 1)
    if name == "random effects":
        panel = request.getfixturevalue("panel")
        own = panel_fit(panel, visits, "RandomEffects", "y ~ 1 + treat + x")
    else:
        own = {"gee": gee, "mixed": mixed}[name](visits)
    estimates = Estimates.from_models(own, "treat")
    (model,) = estimates._contents.errors.models
    outcome = visits.y.to_numpy()
    assert_allclose(outcome @ model.amount_weights, own.params["treat"])
    assert_allclose((model.amounts * model.amount_weights).sum(), own.params["treat"])
    test = quietly(StepDown(n_resamples=199, random_state=0).fit, estimates)
    assert "missing tail" in test.decision_.safeguards["safeguard"].tolist()


@pytest.fixture
def patients(visits):
    return visits.groupby("id")[["treat", "site", "y"]].mean().rename(columns={"y": "mean"})


def of_means(patients):
    return sm.OLS.from_formula("mean ~ treat", patients).fit()


def test_a_patient_is_drawn_with_all_their_visits(visits, patients):
    """Weighted so, a model of the visits is the model of the means, and their draws must agree."""
    weights = 1 / visits.groupby("id").y.transform("size")
    of_visits = sm.WLS.from_formula("y ~ treat", visits, weights=weights).fit()
    family = {"means": of_means(patients.sample(frac=1, random_state=0)), "visits": of_visits}
    for groups in (None, visits.site):
        table = summary(family, groups=groups)
        assert_allclose(table["se"]["means"], table["se"]["visits"])
        assert_allclose(table["adjusted_pvalue"], table["pvalue"])


def test_patients_may_lack_visits_and_visits_their_patient(visits, patients):
    visits.loc[visits.id == 7, "y"] = np.nan
    alone = {"means": of_means(patients.drop(20)), "visits": gee(visits[visits.id != 9])}
    estimates = pickle.loads(pickle.dumps(Estimates.from_models(alone, "treat")))
    table = StepDown(n_resamples=199).fit(estimates).summary()
    assert_allclose(table["se"], [summary(fit)["se"].item() for fit in alone.values()])
    # A patient whose visits were all dropped still has a site.
    alone["visits"] = gee(visits)
    by_site = summary(alone, groups=visits.site, data=visits)["se"]["means"]
    assert_allclose(by_site, summary(alone["means"], groups=patients.site)["se"])


def test_patients_that_cannot_be_linked_are_refused(visits, patients):
    with pytest.raises(ValueError, match=r"set_index\('id'\)"):
        summary({"visits": gee(visits), "means": of_means(patients.reset_index())})
    with pytest.raises(ValueError, match="same type"):
        summary({"visits": gee(visits), "means": of_means(patients.rename(index=str))})
    without_table = sm.GEE(visits.y, visits[["treat"]].assign(one=1), visits.id).fit()
    family = {"visits": without_table, "means": of_means(patients)}
    with pytest.raises(ValueError, match=r"data=\{'visits': table\}"):
        summary(family)
    assert len(summary(family, data={"visits": visits})) == 2


def test_a_panel_shares_a_family_with_its_entities(panel, visits, patients):
    family = {"panel": panel_fit(panel, visits[visits.id > 1], "RandomEffects", "y ~ 1 + treat")}
    family["means"] = of_means(patients)
    assert_allclose(summary(family)["se"], [summary(fit)["se"].item() for fit in family.values()])
