"""The latent Gaussian engine against dense algebra, exact integrals and known truth."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit, logsumexp, ndtr
from scipy.stats import gamma

from bym2_sampler import share_prior, structured_covariance
from smallarea import InputError
from smallarea.numerics.latent import Effect, Graph, LatentModel, SpatialEffect

FAMILIES = ["gaussian", "binomial", "poisson"]


def outcomes(family, eta, rng):
    if family == "gaussian":
        return eta + rng.normal(size=len(eta))
    return 1.0 * (rng.binomial(1, expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta)))


def villages(family, seed=0, areas=20, spread=0.6):
    """Three villages of eight people in each area."""
    rng = np.random.default_rng(seed)
    village = np.arange(24 * areas) // 8
    x = np.c_[np.ones(len(village)), rng.normal(5, 2, len(village))]
    effects = rng.normal(0, spread, areas)[village // 3] + rng.normal(0, spread, 3 * areas)[village]
    return x, village, outcomes(family, x @ [-1.5, 0.2] + effects, rng)


def archipelago():
    """A mainland of 36 areas, a road of 30, a triangle, a pair and two islands."""
    road = [sparse.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1]) for n in (6, 30, 2)]
    parts = [sparse.kronsum(road[0], road[0]), road[1], 1 - np.eye(3), road[2], np.zeros((2, 2))]
    return sparse.csr_array(sparse.block_diag(parts))


def nested(village):
    count = village.max() + 1
    return [Effect(village // 3, count // 3), Effect(village, count)]


def dense(x, y, between, errors, seen):
    """The restricted log likelihood, and each row's posterior mean and variance."""
    inverse = np.linalg.inv(between[np.ix_(seen, seen)] + np.diag(errors[seen]))
    information = x[seen].T @ inverse @ x[seen]
    beta = np.linalg.solve(information, x[seen].T @ inverse @ y[seen])
    gaps, gain = y[seen] - x[seen] @ beta, between[:, seen] @ inverse
    left = x - gain @ x[seen]
    variance = between - gain @ between[seen] + left @ np.linalg.solve(information, left.T)
    deviance = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
    deviance += gaps @ inverse @ gaps + (seen.sum() - len(beta)) * np.log(2 * np.pi)
    return -deviance / 2, x @ beta + gain @ gaps, np.diag(variance)


@pytest.fixture(scope="module")
def islands():
    """Known variances on a map in several pieces, with every seventh area unsampled."""
    rng, structured = np.random.default_rng(3), structured_covariance(archipelago())
    count = len(structured)
    x, errors = np.c_[np.ones(count), rng.normal(size=count)], rng.uniform(20, 150, count)
    effects = rng.multivariate_normal(np.zeros(count), 100 * structured + 70 * np.eye(count))
    seen = np.arange(count) % 7 != 2
    y = np.where(seen, x @ [500, 20] + effects + rng.normal(0, np.sqrt(errors)), np.nan)
    effect = SpatialEffect(np.arange(count), Graph(archipelago()), limit=30)
    model = LatentModel(x, [effect], variances=errors, weights=1.0 * seen)

    def oracle(independent, spatial):
        return dense(x, y, independent * np.eye(count) + spatial * structured, errors, seen)

    return model, y, oracle, structured


def test_a_spatial_fit_is_the_dense_one(islands):
    model, y, oracle, _ = islands
    fit = model.fit(y)
    variances = fit.roots[0][0] ** 2
    best, mean, variance = oracle(*variances)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-4)
    assert_allclose(fit.predictor, mean, rtol=1e-6)
    assert_allclose(fit.predictor_variances, variance, rtol=1e-4)
    for nudge in ([1.02, 1], [0.98, 1], [1, 1.02], [1, 0.98]):
        assert oracle(*variances * nudge)[0] < best


def test_a_spatial_posterior_is_the_integral_over_its_priors(islands):
    model, y, oracle, structured = islands
    shares, logs, means, variances = np.arange(0.02, 1, 0.04), [], [], []
    for share, prior in zip(shares, share_prior(structured)(shares), strict=True):
        for deviation in np.arange(4, 25, 1.0):
            value, mean, variance = oracle(deviation**2 * (1 - share), deviation**2 * share)
            logs.append(value + prior + np.log(0.01) * deviation / 30)
            means.append(mean), variances.append(variance)
    weights, means = np.exp(logs - logsumexp(logs)), np.array(means)
    spread = np.sqrt(weights @ (variances + (means - weights @ means) ** 2))
    found = model.posterior(y).marginals()
    assert np.abs((found.mean - weights @ means) / spread).max() < 0.01
    assert_allclose(np.sqrt(found.variance), spread, rtol=0.01)
    for share in (0.025, 0.975):
        below = weights @ ndtr((found.quantile(share) - means) / np.sqrt(variances))
        assert_allclose(below, share, atol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_act_as_copies_of_records_and_of_groups(family):
    x, village, y = villages(family)
    rng = np.random.default_rng(1)
    own, of_villages, of_areas = (rng.integers(1, 3, count) for count in (480, 60, 20))
    effects = [Effect(village, 60, weights=of_villages), Effect(village // 3, 20, weights=of_areas)]
    weighted = LatentModel(x, effects, family=family, weights=own)
    rows, area, cluster = np.transpose(
        [
            (row, 2 * (v // 3) + a, 4 * v + 2 * a + c)
            for row, v in enumerate(village)
            for a in range(of_areas[v // 3])
            for c in range(of_villages[v])
        ]
    )
    effects = [Effect(cluster, 240), Effect(area, 40)]
    copied = LatentModel(x[rows], effects, family=family, weights=own[rows])
    one, other = weighted.fit(y), copied.fit(y[rows])
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-6)
    assert_allclose(one.covariances, other.covariances, rtol=1e-3)
    assert_allclose(one.covariance, other.covariance, rtol=1e-3)
    assert_allclose(one.mode_variances[0], other.mode_variances[0][::4], rtol=1e-3)
    one, other = weighted.posterior(y).marginals(), copied.posterior(y[rows]).marginals()
    assert_allclose(one.mean[rows], other.mean, atol=2e-3)
    assert_allclose(one.variance[rows], other.variance, rtol=5e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_draws_have_the_marginal_moments(family):
    """With slopes, a crossed effect and a spatial one, and groups that have no record."""
    x, village, y = villages(family)
    shift = np.arange(len(y)) % 5
    effects = [
        Effect(village, 62, x),
        SpatialEffect(village // 3 * 3, Graph(archipelago())),
        Effect(shift, 5),
    ]
    for kept in ([0], [1], [1, 2]):
        posterior = LatentModel(x, [effects[at] for at in kept], family=family).posterior(y)
        draws, marginals = posterior.draw(3000, seed=1), posterior.marginals()
        eta = draws.beta @ x.T
        for at, drawn in zip(kept, draws.effects, strict=True):
            eta += (drawn[:, effects[at].groups] * (x if at == 0 else 1)).sum(axis=2)
        assert np.abs((eta.mean(axis=0) - marginals.mean) / eta.std(axis=0)).max() < 0.08
        assert_allclose(eta.std(axis=0), np.sqrt(marginals.variance), rtol=0.06)
        assert_allclose(np.cov(draws.beta.T), posterior.covariance, rtol=0.15)
        gaps = draws.effects[0].mean(axis=0) - posterior.effects[0]
        assert np.abs(gaps / draws.effects[0].std(axis=0)).max() < 0.08
        unseen = np.cov(draws.effects[0][:, -1].T)
        assert_allclose(np.trace(np.atleast_2d(unseen)), np.trace(posterior.covariances[0]), 0.15)
    assert (posterior.draw(3000, seed=1).beta == draws.beta).all()


def test_a_rare_outcome_in_small_groups_has_its_exact_posterior():
    """The mode of the intercept is far from its mean here, and Laplace's variance is biased."""
    rng = np.random.default_rng(2)
    cases = rng.binomial(4, expit(rng.normal(-3, 1.2, 600)))
    nodes, mass = np.polynomial.hermite_e.hermegauss(40)
    level, deviation = np.meshgrid(np.linspace(-4.5, -2, 50), np.linspace(0.02, 2.5, 50))
    chance = expit(level[..., None] + deviation[..., None] * nodes)
    each = np.array([chance**k * (1 - chance) ** (4 - k) * mass for k in range(5)])
    logs = np.tensordot(np.bincount(cases, minlength=5), np.log(each.sum(axis=-1)), 1)
    weights = np.exp(
        (logs := logs + gamma.logpdf(deviation, 1.5, scale=4 / 5.672)) - logsumexp(logs)
    )
    rates = (weights * (each * chance).sum(axis=-1) / each.sum(axis=-1)).sum(axis=(1, 2))

    groups = np.arange(600)
    model = LatentModel(np.ones((600, 1)), [Effect(groups, 600)], family="binomial", trials=4)
    posterior = model.posterior(cases)
    assert posterior.beta[0] == pytest.approx((weights * level).sum(), abs=0.02)
    assert posterior.covariances[0].item() == pytest.approx((weights * deviation**2).sum(), 0.04)
    assert_allclose(posterior.marginals().moments(expit)[0], rates[cases], rtol=0.03)


def test_importance_sampling_matches_the_lattice(monkeypatch):
    x, village, y = villages("gaussian")
    model = LatentModel(x, [Effect(village // 3, 20, x)])
    exact = model.posterior(y).marginals()
    monkeypatch.setattr("smallarea.numerics.latent.integration.LATTICES", {})
    sampled = model.posterior(y).marginals()
    assert np.abs((sampled.mean - exact.mean) / np.sqrt(exact.variance)).max() < 0.1
    assert_allclose(np.sqrt(sampled.variance), np.sqrt(exact.variance), rtol=0.06)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_intervals_hold_with_few_areas_even_when_the_estimate_is_zero(family):
    rng, area, covered, zero = np.random.default_rng(0), np.arange(120) // 12, [], []
    model = LatentModel(np.ones((120, 1)), [Effect(area, 10)], family=family)
    for trial in range(100):
        truth = rng.normal(0, 0.25 if family == "gaussian" else 0.5, 10)
        draws = model.posterior(y := outcomes(family, truth[area], rng)).draw(1000, trial)
        low, high = np.quantile(draws.beta + draws.effects[0][..., 0], [0.025, 0.975], axis=0)
        covered.append(np.mean((low < truth) & (truth < high)))
        zero.append(model.fit(y).covariances[0].item() == 0)
    assert 0.93 < np.mean(covered) < 0.975
    assert sum(zero) > 10
    assert np.mean(np.array(covered)[zero]) > 0.85


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_sandwich_is_the_variance_under_unequal_weights(family):
    weights = np.random.default_rng(0).choice([0.25, 4.0], 960, p=[0.8, 0.2])
    found = []
    for seed in range(150):
        x, village, y = villages(family, seed, areas=40, spread=0.3)
        fit = LatentModel(x, nested(village), family=family, weights=weights).fit(y)
        stated = fit.covariance, fit.sandwich(), fit.sandwich(village // 3)
        found.append([(fit.beta[1] - 0.2) ** 2, *(each[1, 1] for each in stated)])
    real, naive, *robust = np.mean(found, axis=0)
    assert naive < 0.5 * real
    assert_allclose(robust, real, rtol=0.25)
    model = LatentModel(x, nested(village), family=family, weights=weights)
    posterior = model.posterior(y)
    for source in (fit, posterior):
        draws = posterior.draw(4000, 0, source.design_effect())
        assert draws.beta[:, 1].var() == pytest.approx(fit.sandwich()[1, 1], rel=0.1)


@pytest.mark.parametrize("noise", [0, 1e-3, 0.03])
def test_an_outcome_that_is_constant_within_clusters_is_a_model_of_the_clusters(noise):
    x, village, y = villages("gaussian", spread=2)
    clusters = LatentModel(x[:60, :1], [Effect(np.arange(60) // 3, 20)])
    expected, model = clusters.fit(y[::8]), LatentModel(x[:, :1], nested(village))
    repeated = y[::8][village] + noise * np.resize([1, -1], 480)
    variances = [expected.covariances[0].item(), expected.residual_variance]
    assert_allclose(np.ravel(model.fit(repeated).covariances), variances, rtol=2e-3)
    between = [
        each.covariances[0] for each in (model.posterior(repeated), clusters.posterior(y[::8]))
    ]
    assert_allclose(*between, rtol=0.15)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_refit_finds_the_same_maximum_even_from_a_variance_of_zero(family):
    x, village, y = villages(family)
    model = LatentModel(x, nested(village), family=family)
    flat = model.fit(np.resize(y[:8] + (family == "poisson"), len(y)))
    assert np.ravel(flat.covariances).tolist() == [0, 0]
    cold = model.fit(y)
    for start in (flat, model.fit(villages(family, 1)[2])):
        again, start = pickle.loads(pickle.dumps((model, start)))
        warm = again.fit(y, start=start)
        assert warm.log_likelihood == pytest.approx(cold.log_likelihood, abs=1e-3)
        assert_allclose(warm.beta, cold.beta, atol=2e-3)


def test_units_and_origins_change_nothing():
    x, village, y = villages("gaussian")
    moved = x @ [[1, 2e7], [0, 1e3]]
    one = LatentModel(x, [Effect(village, 60, x)]).posterior(y).marginals()
    other = LatentModel(moved, [Effect(village, 60, moved)]).posterior(1e-9 * y + 1e-4).marginals()
    assert_allclose((other.mean - 1e-4) * 1e9, one.mean, atol=1e-4)
    assert_allclose(other.variance * 1e18, one.variance, rtol=1e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_category_with_no_case_gets_a_low_rate_and_spoils_nothing(family):
    x, village, y = villages(family)
    rare = np.arange(len(y)) % 20 == 0
    model = LatentModel(np.c_[x, rare], nested(village), family=family)
    without = LatentModel(x, nested(village), family=family, weights=1.0 * ~rare).fit(y)
    fit = model.fit(y * ~rare)
    assert_allclose(fit.beta[:2], without.beta, atol=1e-3)
    assert fit.covariance[2, 2] > 30**2
    rates = model.posterior(y * ~rare).marginals().moments(expit)[0]
    assert 1e-3 < rates[rare].mean() < 0.03


def test_a_model_may_lack_effects_or_coefficients():
    x, village, y = villages("gaussian")
    plain = LatentModel(x, [])
    assert_allclose(plain.fit(y).beta, np.linalg.lstsq(x, y)[0])
    assert_allclose(plain.posterior(y).draw(2000, 0).beta.mean(axis=0), plain.fit(y).beta, 0.02)
    bare = LatentModel(x[:, :0], [Effect(village, 60)], variances=np.ones(480))
    means = y.reshape(60, 8).mean(axis=1)
    assert bare.fit(y).covariances[0].item() == pytest.approx(np.mean(means**2) - 1 / 8, 1e-4)
    assert np.corrcoef(bare.posterior(y).draw(99, 0).effects[0].mean(0).T, means)[0, 1] > 0.99


def test_what_cannot_be_fitted_is_refused():
    x, village, y = villages("binomial")
    crossed = [Effect(village, 60, weights=np.ones(60)), Effect(np.arange(480) % 7, 7)]
    with pytest.raises(InputError, match="within every larger"):
        LatentModel(x, crossed)
    with pytest.raises(InputError, match="combination of the others"):
        LatentModel(np.c_[x, 2 * x[:, 1]], nested(village))
    with pytest.raises(InputError, match="between 0 and their trials"):
        LatentModel(x, nested(village), family="binomial").fit(2 * y)
    with pytest.raises(InputError, match="exactly"):
        LatentModel(x, nested(village)).fit(x[:, 1])
