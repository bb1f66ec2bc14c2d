"""The bias of LOO at fixed and at refitted hyperparameters, against large test sets.

Each data set has 40 rows in 5 dimensions. Two models are fitted to it: one with a single length
scale, and one with a length scale for each input. Neither has priors. The truth is a model's mean
log density on 5,000 new rows, times 40. LOO's folds train on 39 rows, which lowers it a little.
"""

import argparse
import warnings

import torch

import gpytorch_loo as gloo
from tests.loops import Recipe

from .timing import table_row

N, TEST, INPUTS = 40, 5000, 5
FUNCTIONS = {
    "All inputs matter alike": lambda x: (0.8 * x).sin().sum(-1) / 1.3,
    "Two inputs matter": lambda x: (1.5 * x[:, 0]).sin() + 0.5 * x[:, 1],
}


def scores(x: torch.Tensor, y: torch.Tensor, *, ard: bool) -> list[float]:
    """Return the truth, the fixed score and the refitted score."""
    recipe = Recipe(x, y, ard=ard, priors=False, constant_mean=True)
    gloo.fit(mll := recipe.build(slice(N)))
    results = (gloo.loo(mll.model, hyperparameters=h, progress=False) for h in ("fixed", "refit"))
    estimates = [float(result.elpd) for result in results]
    return [N * float(recipe.score(mll.model, slice(N, None)).mean()), *estimates]


def with_error(values: torch.Tensor) -> str:
    return f"{values.mean():+.1f} ± {values.std() / len(values) ** 0.5:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=100)
    count = parser.parse_args().data_sets
    warnings.simplefilter("ignore")
    print(
        "| Function | Score | Bias, one scale | Bias, five scales | Picks five scales "
        f"| Picks the better | Nats lost by the pick |\n|{' --- |' * 7}"
    )
    for name, function in FUNCTIONS.items():
        runs = []
        for seed in range(count):
            torch.manual_seed(seed)
            x = torch.randn(N + TEST, INPUTS, dtype=torch.float64)
            y = function(x) + 0.5 * torch.randn(N + TEST)
            runs.append([scores(x, y, ard=ard) for ard in (False, True)])
        truth, *estimates = torch.tensor(runs).unbind(-1)
        for label, estimate in zip(
            ("Truth", "Fixed", "Refitted"), (truth, *estimates), strict=True
        ):
            picks = estimate.argmax(-1, keepdim=True)
            lost = truth.amax(-1) - truth.gather(-1, picks).squeeze(-1)
            shares = (f"{part.double().mean():.0%}" for part in (picks, lost == 0))
            biases = map(with_error, (estimate - truth).T)
            print(table_row(name, label, *biases, *shares, f"{lost.mean():.1f}"), flush=True)


if __name__ == "__main__":
    main()
