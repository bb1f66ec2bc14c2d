"""joint=True: against closed forms, and against plain Monte Carlo from a refit's prediction."""

import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log
from sklearn.model_selection import GroupKFold, KFold

import gpytorch_loo as gloo
from tests import loops
from tests.models import METHODS, Exact, Prior, close, rbf
from tests.problems import problem
from tests.tiers import covering

GROUPS = torch.tensor([0, 1, 2, 3, 0, 1, 2, 0, 1, 0, 4, 5, 5, 0, 3, 4])


def totals(result):
    return torch.zeros(6).double().index_add(0, GROUPS, result.pointwise)


@pytest.mark.parametrize("inducing", [None, 5])
@pytest.mark.parametrize("splits", [None, GroupKFold(2)])
def test_gaussian_noise_gives_a_ratio_of_evidences(splits, inducing):
    x, y, likelihood, _ = problem("gaussian", 16)
    x[4] = x[0]  # two rows of a group share their latent value
    options = {"inference": "ep", "inducing_points": x[8:13] if inducing else None}

    def evidence(rows):
        return gloo.infer(Prior(), likelihood, x[rows], y[rows], **options).log_evidence

    result = gloo.loo(
        Prior(), likelihood, x, y, groups=GROUPS, splits=splits, joint=True, **options
    )
    folds = [test for _, test in splits.split(x, y, GROUPS)] if splits else None
    for group in range(6):
        removed = rows = group == GROUPS
        if folds:
            removed = torch.isin(
                torch.arange(16), torch.tensor(next(t for t in folds if rows[t].any()))
            )
        expected = evidence(~removed | rows) - evidence(~removed)
        close(result.pointwise[rows], (expected / rows.sum()).expand(rows.sum()), 1e-7)
    assert result.mc_error is None
    assert "joint density" in repr(result)


@pytest.mark.parametrize(
    ("family", "method"), covering(["poisson", "probit", "weibull", "student_t"], METHODS)
)
def test_other_likelihoods_are_integrated(family, method):
    x, y, likelihood, keywords = problem(family, 16)
    model = Prior(rbf(2.0, 1.0))
    options = {"inference": method, "groups": GROUPS, "joint": True, "likelihood_kwargs": keywords}
    exact, auto = (
        gloo.loo(model, likelihood, x, y, method=m, **options) for m in ("exact", "auto")
    )
    for group in range(6):
        rows = group == GROUPS
        kept, held = ({k: v[mask] for k, v in keywords.items()} for mask in (~rows, rows))
        fold = gloo.infer(
            model, likelihood, x[~rows], y[~rows], inference=method, likelihood_kwargs=kept
        )
        prediction = fold.predict(x[rows])
        noise = torch.quasirandom.SobolEngine(int(rows.sum()), True, 0).draw(2**16).double()
        f = (
            prediction.mean
            + torch.special.ndtri(noise.clamp(1e-9, 1 - 1e-9)) @ prediction.scale_tril.T
        )
        terms = likelihood.forward(f, **held).log_prob(y[rows]).sum(-1)
        close(totals(exact)[group], terms.logsumexp(0).detach() - torch.tensor(2.0**16).log(), 0.02)
    close(auto.elpd, exact.elpd, 0.1)
    assert 0 < exact.mc_error < 0.01


def test_softmax_in_pairs():
    x, labels, groups = torch.randn(8, 1).double(), torch.arange(8) % 3, torch.arange(8) // 2
    arguments = (
        Prior(rbf(batch_shape=torch.Size([3]))),
        gpytorch.likelihoods.SoftmaxLikelihood(3, 3, False),
    )
    options = {"inference": "laplace", "groups": groups, "joint": True, "method": "exact"}
    result = gloo.loo(*arguments, x, labels, **options)
    f = gloo.infer(*arguments, x[2:], labels[2:], inference="laplace").predict(x[:2])
    chances = f.sample(torch.Size([200_000])).softmax(-1)
    close(result.pointwise[:2].sum(), (chances[:, 0, 0] * chances[:, 1, 1]).mean().log(), 0.01)


def test_a_transform_of_y_is_shared_equally_too():
    x, z, _, _ = problem("gaussian", 16)
    plain, logged = (
        gloo.loo(
            SingleTaskGP(x.sigmoid(), y[:, None], outcome_transform=t), groups=GROUPS, joint=True
        )
        for y, t in ((z, None), (z.exp(), Log()))
    )
    close(totals(logged), totals(plain) - torch.zeros(6).double().index_add(0, GROUPS, z))
    close(logged.pointwise[4], logged.pointwise[0])


def test_each_fold_of_a_refit_gives_the_joint_density():
    recipe = loops.simulated("gaussian", 16, 1, noise_prior=True)
    result = gloo.loo(recipe.fitted(), groups=GROUPS, joint=True, hyperparameters="refit")
    model, rows = recipe.fitted(GROUPS != 0).eval(), GROUPS == 0
    close(
        totals(result)[0],
        model.likelihood(model(recipe.x[rows])).log_prob(recipe.y[rows]).detach(),
        0.01,
    )


def test_bad_requests_are_refused():
    model = Exact(*problem("gaussian", 16)[:3])
    with pytest.raises(ValueError, match="Pass groups= too"):
        gloo.loo(model, joint=True)
    with pytest.raises(ValueError, match="is divided"):
        gloo.loo(model, groups=GROUPS, splits=list(KFold(2).split(GROUPS)), joint=True)
    with pytest.raises(ValueError, match="splits differ"):
        gloo.compare(
            {joint: gloo.loo(model, groups=GROUPS, joint=joint) for joint in (True, False)}
        )
