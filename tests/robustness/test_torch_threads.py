"""The main paths under two torch threads.

Once `torch.set_num_threads` has been called, torch's batched LU fails above 150 rows. The call
cannot be undone, so the work is done in a process of its own.
"""

import warnings

import gpytorch
import pytest
import torch

import gpytorch_loo as gloo
from tests.models import METHODS, Prior, Variational, close, half_t, rbf, trainable
from tests.robustness.support import evidence, held_out, in_a_new_process, regression, sample

X, Y = sample(320)
HALVES = torch.arange(320) % 2  # two groups of 160 rows
PROBIT = gpytorch.likelihoods.BernoulliLikelihood


def classify(n, **options):
    return gloo.loo(Prior(), PROBIT(), X[:n], Y[:n] > 0, **options).pointwise


def integrated():
    model = regression(X[:160], Y[:160])
    half_t(model.covar_module, "outputscale", 2.0)
    return gloo.loo(model, hyperparameters="ccd").pointwise


def trained(method):
    return gloo.fit(trainable(method, X[:160], Y[:160] > 0, PROBIT())[1], max_steps=2).value


def softmax():
    likelihood = gpytorch.likelihoods.SoftmaxLikelihood(num_classes=3, mixing_weights=False)
    labels, kernel = (Y[:60] > 0).long() + (Y[:60] > 1), rbf(batch_shape=torch.Size([3]))
    model, _ = trainable("laplace", X[:60], labels, likelihood, kernel)  # 180 latent values
    objective = gloo.LOOObjective(likelihood, model, 60)(model(X[:60]), labels)
    return torch.stack([gloo.loo(model, method="cavity").elpd, objective.detach()])


def variational():
    model = Variational(X[:155].clone())
    return gloo.loo(model, PROBIT(), X, Y > 0, groups=HALVES, method="cavity").pointwise


PATHS = {
    "softmax": softmax,
    "variational": variational,
    "marginals": lambda: classify(160, inference="laplace", method="quadrature", marginals="fact"),
    "ep": lambda: classify(160, inference="ep"),
    "laplace": lambda: classify(160, inference="laplace"),
    "ep group cavities": lambda: classify(320, inference="ep", groups=HALVES, method="cavity"),
    "laplace group cavities": lambda: classify(
        320, inference="laplace", groups=HALVES, method="cavity"
    ),
    "low rank": lambda: classify(320, inference="ep", inducing_points=X[:155], groups=HALVES),
    "mcmc": lambda: classify(160, inference=gloo.MCMC(None, 30, 10, 2), method="psis"),
    "ccd": integrated,
    "fit exact": lambda: gloo.fit(evidence(regression(X[:160], Y[:160])), max_steps=2).value,
    "fit ep": lambda: trained("ep"),
    "fit laplace": lambda: trained("laplace"),
}


def save_results(path):
    torch.set_num_threads(2)
    warnings.simplefilter("ignore")
    results = {name: work() for name, work in PATHS.items()}
    results["batch"] = gloo.loo(regression(X, torch.stack([Y, Y.cos()])), groups=HALVES).pointwise
    for inference in METHODS:
        for method in ("auto", "exact"):
            scores = classify(320, inference=inference, groups=HALVES, method=method)
            results[f"{inference} {method}"] = scores
    torch.save(results, path)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    path = tmp_path_factory.mktemp("threads") / "results.pt"
    in_a_new_process(save_results, str(path))
    return torch.load(path, weights_only=True)


def test_wide_groups_in_a_batch_match_gaussian_conditioning(results):
    close(results["batch"], torch.stack([held_out(X, y, groups=HALVES) for y in (Y, Y.cos())]))


@pytest.mark.parametrize(("method", "tolerance"), [("auto", 0.02), ("exact", 1e-4)])
@pytest.mark.parametrize("inference", METHODS)
def test_wide_groups_match_inference_on_the_other_rows(results, inference, method, tolerance):
    for out in (HALVES == 0, HALVES == 1):
        latent = gloo.infer(Prior(), PROBIT(), X[~out], Y[~out] > 0, inference=inference).predict(
            X[out]
        )
        expected = torch.special.log_ndtr(
            Y[out].sign() * latent.mean / (1 + latent.variance).sqrt()
        )
        close(results[f"{inference} {method}"][out], expected.detach(), atol=tolerance)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", PATHS)
def test_setting_two_threads_does_not_change_the_result(results, name):
    close(results[name], PATHS[name](), atol=1e-5)
