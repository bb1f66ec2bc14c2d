"""The largest differences from GPstuff's reference values, at default settings."""

import gpytorch_loo as gloo
from tests import datasets
from tests.models import METHODS, Prior, double


def main() -> None:
    for method in METHODS:
        evidence, pointwise = [], []
        for name in datasets.SMALL + datasets.REAL:
            try:
                case = datasets.load(name)
            except datasets.MissingDataError as error:
                print(f"Skipped: {error}")
                continue
            kernel, likelihood = case.parts(method)
            options = {"inference": method, "likelihood_kwargs": case.keywords}
            posterior = gloo.infer(Prior(kernel), likelihood, case.x, case.y, **options)
            expected = case.reference[method]
            evidence.append((posterior.log_evidence - expected["log_evidence"]).abs())
            pointwise.append(
                (posterior.loo(method="cavity").pointwise - double(expected["loo"])).abs().max()
            )
        print(
            f"{method}, {len(evidence)} problems: log evidence {max(evidence):.1e}, "
            f"pointwise LOO {max(pointwise):.1e}"
        )


if __name__ == "__main__":
    main()
