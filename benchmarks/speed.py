"""A cold `gloo.loo(..., method="cavity")` in Cholesky units, beside the peers."""

import argparse
import contextlib
import io
import signal
import warnings
from collections.abc import Callable, Iterator

import gpytorch_loo as gloo
from tests.datasets import MissingDataError

from .problems import Problem, real, synthetic
from .timing import best_of, cholesky_unit

PEER_SECONDS = 60


def problems() -> Iterator[Problem]:
    yield from map(synthetic, ("gaussian", "laplace", "ep"))
    for name in ("australian", "leukemia", "boston"):
        try:
            yield from (real(name, method) for method in ("laplace", "ep"))
        except MissingDataError as error:
            print(f"Skipped: {error}")


def ours(problem: Problem) -> None:
    result = gloo.loo(
        problem.model,
        problem.likelihood,
        problem.x,
        problem.y,
        inference=None if problem.method == "gaussian" else problem.method,
        likelihood_kwargs=problem.keywords,
        method="cavity",
    )
    assert result.converged


def time_peer(work: Callable[[], object] | None, unit: float) -> str:
    def stop(*_: object) -> None:
        raise TimeoutError

    if work is None:
        return ""
    signal.signal(signal.SIGALRM, stop)
    signal.alarm(PEER_SECONDS)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            return f"{best_of(work) / unit:,.1f}"
    except TimeoutError:
        return f"over {PEER_SECONDS / unit:,.0f}"
    except Exception as error:
        return f"fails ({type(error).__name__})"
    finally:
        signal.alarm(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peers", action="store_true", help="time this package alone")
    with_peers = not parser.parse_args().no_peers
    # Ours go first: importing BoTorch changes GPyTorch's settings, and NumPy's threads linger.
    timings = [(p, cholesky_unit(len(p.y)), best_of(lambda p=p: ours(p))) for p in problems()]
    peers = {}
    if with_peers:
        from .peers import PEERS as peers  # noqa: N811
    titles = ["Problem", "Inference", "Unit (ms)", "gpytorch_loo", *peers]
    print(f"| {' | '.join(titles)} |\n|{' --- |' * len(titles)}")
    for problem, unit, time in timings:
        cells = [problem.name, problem.method, f"{1e3 * unit:.1f}", f"{time / unit:.1f}"]
        cells += [time_peer(peer(problem), unit) for peer in peers.values()]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
