"""Results hold nothing of the user's model, and calls leave the process as they found it."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch

import gpytorch_loo as gloo
from tests.models import Prior, Sites, Variational, close, rbf
from tests.robustness.support import evidence, gaussian, held_out, regression, sample

X, Y = sample(14)
MODELS = {
    "exact": lambda: regression(X, Y),
    "strategy": lambda: Sites("ep", X, Y, gaussian()),
    "variational": lambda: Variational(X[:5]),
}


@pytest.mark.parametrize("kind", MODELS)
def test_a_posterior_lets_the_users_model_be_collected(kind):
    model = MODELS[kind]()
    posterior = gloo.infer(model, *((gaussian(), X, Y) if kind == "variational" else ()))
    # GPyTorch shares one Softplus module among all constraints, so only its own modules count.
    references = [weakref.ref(m) for m in model.modules() if isinstance(m, gpytorch.Module)]
    del model
    gc.collect()
    assert [reference() for reference in references if reference() is not None] == []
    assert posterior.converged


def test_a_posterior_is_pickled_without_the_users_hooks_or_later_changes():
    model = regression(X, Y)
    model.covar_module._register_state_dict_hook(lambda *arguments: None)
    posterior = gloo.infer(model)
    model.covar_module.outputscale = 30.0
    close(pickle.loads(pickle.dumps(posterior)).loo().pointwise, held_out(X, Y))


@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, lambda table: table.copy(), lambda t: pickle.loads(pickle.dumps(t))],
    ids=["copy", "deepcopy", "method", "pickle"],
)
def test_a_copy_of_a_comparison_prints_its_notes(duplicate):
    table = gloo.compare({k: gloo.loo(regression(X, Y, rbf(k))) for k in (1.0, 1.1)})
    assert "too small to act on" in " ".join(repr(duplicate(table)).split())


def process_state():
    settings = gpytorch.settings
    return (
        settings.max_cholesky_size.value(),
        settings.lazily_evaluate_kernels.on(),
        settings.fast_computations.log_prob.on(),
        settings.debug.on(),
        torch.get_default_dtype(),
        torch.get_rng_state().tolist(),
    )


def jittered(seed):
    model = regression(X, Y, None, lambda x: x * (1 + torch.rand(x.shape[-1], dtype=x.dtype)))
    return gloo.loo(model, seed=seed).pointwise


def sampled(seed):
    chains, likelihood = gloo.MCMC(None, 20, 10, 2), gloo.likelihoods.LogitLikelihood()
    return gloo.infer(Prior(), likelihood, X, Y > 0, inference=chains, seed=seed).mean


def fitted(seed):
    return torch.tensor(gloo.fit(evidence(regression(*sample(12, seed=seed))), max_steps=3).value)


@pytest.mark.filterwarnings("ignore::gpytorch_loo.ConvergenceWarning")
@pytest.mark.parametrize("work", [jittered, sampled, fitted])
def test_threads_give_the_serial_results_and_leave_global_settings_alone(work):
    before, seeds = process_state(), range(1, 7)
    serial = torch.stack([work(seed) for seed in seeds])
    with ThreadPoolExecutor(2) as pool:
        threaded = torch.stack(list(pool.map(work, seeds)))
    assert not torch.equal(serial[0], serial[1])
    close(threaded, serial, atol=1e-10)
    assert process_state() == before


def test_an_error_in_forward_leaves_global_settings_alone():
    def features(x):
        raise ZeroDivisionError

    before = process_state()
    for call in (gloo.loo, lambda model: gloo.fit(evidence(model))):
        with pytest.raises(ZeroDivisionError):
            call(regression(X, Y, None, features))
    assert process_state() == before
