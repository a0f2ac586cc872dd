"""The cost of long traces, and what the two caches of the modes' integrator gain.

Run it as ``python -m benchmarks.signals [--quick]``. It needs no mesh: the modes are made up.
"""

import argparse
import tracemalloc

import numpy as np

from benchmarks.markdown import markdown, rounded
from benchmarks.timing import medians
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.expressions import Expr

TIMES = np.linspace(0, 1, 101)
NO_POINT = np.zeros((1, 0))


def modes(samples: int, count: int, inputs: int) -> tuple[np.ndarray, ...]:
    """Rates over six decades, their forcing, their start, and their shares in an output."""
    random = np.random.default_rng(0)
    rates = np.geomspace(1, 1e6, count) * random.uniform(1, 2, (samples, 1))
    return rates, random.random((*rates.shape, inputs)), 0 * rates, random.random(rates.shape)


def signals_of(inputs: int) -> Signals:
    return Signals(tuple(Expr("input", name=f"p{j}") for j in range(inputs)), (), 1.0)


def output_job(inputs: int, count: int, length: int):
    """Reads a random trace for each input, and gives an output at 101 times."""
    signals, arrays = signals_of(inputs), modes(1, count, inputs)
    times, random = np.linspace(0, 1, length), np.random.default_rng(1)
    traces = {name: (times, random.random(length)) for name in signals.inputs}
    return lambda: signals.drive(NO_POINT, traces).project(*arrays, TIMES)


def peak_bytes(job) -> int:
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def traces_table(quick: bool) -> str:
    rows = []
    for inputs, count, longest in ((1, 35, 10**6), (30, 150, 10**5)):
        lengths = [longest // (100 if quick else 1) // share for share in (100, 10, 1)]
        jobs = {length: output_job(inputs, count, length) for length in lengths}
        seconds = medians(jobs, 1 if quick else 3)
        for shorter, length in zip([None, *lengths], lengths, strict=False):
            growth = f"{seconds[length] / seconds[shorter]:.1f}" if shorter else ""
            time, memory = rounded(1e3 * seconds[length]), rounded(peak_bytes(jobs[length]) / 1e6)
            rows.append([str(inputs), str(count), f"{length:,}", time, growth, memory])
    return markdown(["Inputs", "Modes", "Samples in a trace", "ms", "Growth", "Peak MB"], rows)


def caches_table(quick: bool) -> str:
    drive = signals_of(1).drive(NO_POINT, {"p0": lambda t: np.exp(-t * t)})
    one, batch = modes(1, 20, 1), modes(512, 20, 1)

    def by_formula():
        (formula,) = drive.closed_forms(*one[:3])
        return [formula(t) for t in TIMES.tolist()]

    uses = {
        "Closed forms: the modes at 101 times, one after another": (
            by_formula,
            lambda: [drive.respond(*one[:3], t) for t in TIMES[:, None]],
        ),
        "Causal weights: an output of 512 samples at 101 times": (
            lambda: drive.project(*batch, TIMES),
            lambda: batch[3][:, None] @ drive.respond(*batch[:3], TIMES),
        ),
    }
    rows = []
    for use, (cached, plain) in uses.items():
        seconds = medians({"cached": cached, "plain": plain}, 1 if quick else 7)
        rows.append([use, f"{seconds['plain'] / seconds['cached']:.0f}"])
    return markdown(["Cache and use, with 20 modes", "Times faster than the integrator"], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short traces and one repeat")
    quick = parser.parse_args(arguments).quick
    print(traces_table(quick), caches_table(quick), sep="\n\n")


if __name__ == "__main__":
    main()
