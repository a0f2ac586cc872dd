"""The results as Markdown tables. Ratios are formed here, from the seconds that were kept."""

from functools import partial

import numpy as np

from benchmarks.markdown import markdown, rounded, short

STEPPERS = {"euler": "implicit Euler", "midpoint": "implicit midpoint"}
ORDERS = {"euler": 1, "midpoint": 2}
STOPS = {
    "estimate": "(a) POD-greedy, stopped by its estimate",
    "greedy": "(b) POD-greedy, stopped by its true error",
    "random": "(c) POD of random solutions, stopped by its true error",
}
BLOCKS = {
    "ours": "dolfinx_ddvs",
    "greedy": "pyMOR, POD-greedy",
    "random": "pyMOR, POD of random solutions",
    "full": "Full order, 100 steps",
}


def duration(seconds: float) -> str:
    for unit, size in ("s", 1), ("ms", 1e-3):
        if seconds >= 0.9995 * size:
            return f"{rounded(seconds / size)} {unit}"
    return f"{rounded(seconds / 1e-6)} µs"


def times(ratio: float) -> str:
    """Two digits: a ratio of two timings is good for no more."""
    value = float(f"{ratio:.2g}")
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}" if value >= 1 else f"{value:g}"


def bold(ratio: float) -> str:
    return f"**{times(ratio)}**"


def compared(results: dict) -> list[dict]:
    return [
        row for part in ("examples", "thermal") for row in results.get(part, {}).get("rows", [])
    ]


def by_problem(rows: list[dict], lines: dict) -> str:
    """A column for each problem. ``lines`` maps a line's label to the function of its cells."""
    cells = [[label, *(str(cell(row)) for row in rows)] for label, cell in lines.items()]
    return markdown(["", *(row["name"] for row in rows)], cells)


def peer_seconds(row: dict) -> float:
    """By the faster of pyMOR's routes."""
    return min(row["seconds"][route] for route in row["routes"])


def online(rows: list[dict]) -> str:
    lines = {
        "Unknowns": lambda r: f"{r['unknowns']:,}",
        "`tol`": lambda r: f"1e{np.log10(r['tol']):.0f}",
        "Our modes": lambda r: r["modes"],
        "Our error": lambda r: short(r["error"]),
        "Our error in the norm of `tol`": lambda r: short(r["whole error"]),
        "Our sweep, per sample": lambda r: duration(r["seconds"]["sweep"]),
        "Our one `solve` and `output`": lambda r: duration(r["seconds"]["single"]),
        "pyMOR's modes": lambda r: r["peer"]["modes"],
        "pyMOR's error": lambda r: short(r["peer"]["error"]),
        **{
            f"pyMOR's `{route}`": lambda r, route=route: duration(r["seconds"][route])
            for route in rows[0]["routes"]
        },
        "**Times faster, in a sweep**": lambda r: bold(peer_seconds(r) / r["seconds"]["sweep"]),
        "**Times faster, one call**": lambda r: bold(peer_seconds(r) / r["seconds"]["single"]),
    }
    return by_problem(rows, lines)


def matched(row: dict, stepper: str) -> tuple[float, float, str]:
    """The steps and the seconds at which pyMOR's error is ours, and a sign for how they are known.

    Only the error from the steps counts. Between two runs it is interpolated. Past the last it is
    taken to fall at the stepper's full order, which stiff modes deny it: a lower limit.
    """
    *earlier, last = row["steps"][stepper]
    order, sign = ORDERS[stepper], "≥ "
    if last["step error"] <= row["error"]:
        if not earlier:
            return last["steps"], last["seconds"], ""
        order, sign = np.log2(earlier[-1]["step error"] / last["step error"]), ""
    factor = (last["step error"] / row["error"]) ** (1 / order)
    return factor * last["steps"], factor * last["seconds"], sign


def equal_error(rows: list[dict]) -> str:
    lines = {}
    for stepper, label in STEPPERS.items():

        def cell(row, column, unit=None, stepper=stepper):
            found = matched(row, stepper)
            return found[2] + times(found[column] / (row["seconds"][unit] if unit else 1))

        lines[f"Steps of {label}"] = lambda r, cell=cell: cell(r, 0)
        lines[f"Times faster than {label}, in a sweep"] = lambda r, cell=cell: cell(r, 1, "sweep")
        lines[f"Times faster than {label}, one call"] = lambda r, cell=cell: cell(r, 1, "single")
    return by_problem(rows, lines)


def offline(rows: list[dict]) -> str:
    def spent(row: dict, way: str) -> str:
        stop = row["stops"][way]
        return f"{duration(stop['offline'])}, {stop['modes']} modes, {short(stop['error'])}"

    def ratio(row: dict, way: str) -> str:
        stop = row["stops"][way]
        return ("" if stop["reached"] else "> ") + bold(stop["offline"] / row["offline"])

    lines = {"`reduce`": lambda r: duration(r["offline"])}
    for way, label in STOPS.items():
        lines[label] = partial(spent, way=way)
        lines[f"Times faster than ({label[1]})"] = partial(ratio, way=way)
    return by_problem(rows, lines)


def preparation(rows: list[dict]) -> str:
    labels = {
        "separation": "Separation",
        "compilation": "Form compilation, the first time",
        "cached": "Form compilation, cached",
        "assembly": "Assembly",
    }
    lines = {label: lambda r, k=key: duration(r["preparation"][k]) for key, label in labels.items()}
    return by_problem(rows, lines)


def lapack(rows: list[dict]) -> str:
    lines = {
        "LAPACK calls, per sample": lambda r: duration(r["seconds"]["lapack"]),
        "**Sweep over LAPACK**": lambda r: bold(r["seconds"]["sweep"] / r["seconds"]["lapack"]),
    }
    return by_problem([row for row in rows if row["name"].startswith("Example")], lines)


def extras(rows: list[dict]) -> str:
    labels = {
        "new times": "`solve` and `output` at times not seen before",
        "estimate": "`solve` and `error_estimate`",
        "their estimate": "pyMOR's `estimate_error`",
    }
    lines = {label: lambda r, k=key: duration(r["seconds"][k]) for key, label in labels.items()}
    return by_problem(rows, lines)


def euler(rows: list[dict]) -> str:
    header = ["Unknowns", "Modes", "Sweep, per sample", "Error", "Backward Euler", "Error"]
    cells = [
        [
            f"{r['unknowns']:,}",
            str(r["modes"]),
            duration(r["sweep"]),
            short(r["error"]),
            duration(r["euler"]),
            short(r["euler error"]),
            bold(r["euler"] / r["sweep"]),
        ]
        for r in rows
    ]
    return markdown([*header, "Times faster"], cells)


def blocks(rows: list[dict]) -> str:
    cells = [
        [
            BLOCKS[r["name"]],
            f"{r['modes']:,}",
            duration(r["offline"]) if r["offline"] else "",
            duration(r["seconds"]),
            short(r["error"]),
        ]
        for r in rows
    ]
    return markdown(["Model", "Size", "Offline", "Per sample", "Error"], cells)


def fields(rows: list[dict]) -> str:
    cells = [
        [
            f"{r['unknowns']:,} × {r['modes']}",
            duration(r["bare"]),
            *(f"{duration(r[way])}, {bold(r[way] / r['bare'])} times" for way in ("into", "new")),
        ]
        for r in rows
    ]
    return markdown(["Unknowns × modes", "Bare product", "`at(t, out)`", "`at(t)`"], cells)


def million(rows: list[dict]) -> str:
    (r,) = rows
    cells = {
        "Samples": f"{r['samples']:,}",
        "One core": duration(r["one"]),
        "Two cores": duration(r["two"]),
        "Times faster": f"**{r['one'] / r['two']:.2f}**",
        "Same bits": "yes" if r["same"] else "no",
        "Result": f"{r['result'] / 1e6:,.0f} MB",
        "Peak memory beyond it": f"{r['beyond'] / 1e6:,.0f} MB",
        "Updates of the bar": str(r["updates"]),
    }
    return markdown(list(cells), [list(cells.values())])


def parts(rows: list[dict]) -> str:
    lines = {
        "Goal": lambda r: r["goal"],
        "Unknowns, inputs": lambda r: f"{r['unknowns']:,}, {r['inputs']}",
        "Modes": lambda r: r["modes"],
        "`reduce`": lambda r: duration(r["offline"]),
        "The plain recipe": lambda r: duration(r["recipe"]),
        "**`reduce` over the recipe**": lambda r: bold(r["offline"] / r["recipe"]),
        "One solve, all outputs": lambda r: duration(r["online"]),
        "Worst output error by `print(model)`": lambda r: (
            f"{r['promised']:.2g} K" if r["atol"] else ""
        ),
        "Output error under switching": lambda r: f"{r['output error']:.2g} K",
        "Field error under switching": lambda r: short(r["field error"]),
    }
    return by_problem(rows, lines)


def module(rows: list[dict]) -> str:
    (row,) = rows

    def percent(key: str) -> str:
        return f"{100 * row[key]:.2g}%"

    def ratio(above: str, below: str) -> str:
        return f"{bold(row[above] / row[below])} ({duration(row[above])}, {duration(row[below])})"

    found = {
        "Modes with `t_min=1e-5`, and without": f"{row['modes']}, {row['modes without']}",
        "Zth against the plain loop, from 10 µs to rest": percent("zth"),
        "Six Foster terms against the plain loop": percent("foster"),
        "The Cauer ladder in ngspice against those": percent("cauer"),
        "`periodic` against the last of 300 full-order periods": f"{row['cycle']:.2g} K",
        "`periodic` over a solve of one period": ratio("periodic", "period"),
        "`Feedback` against a `NonlinearProblem` at full order": f"{row['feedback']:.2g} K",
        "That full-order solve over the one with `Feedback`": ratio("nonlinear", "closed"),
        "The runaway threshold of a linear law": percent("threshold"),
        "The observer's error in the junction, as a root mean square, and the junction's swing": (
            f"{row['tracking']:.2g} K, {row['swing']:.0f} K"
        ),
        "Its errors within one and two `std` (68% and 95% expected)": (
            f"{row['within'][0]:.0%}, {row['within'][1]:.0%}"
        ),
        "A step and an update over their bare matrix products": ratio("filter", "bare"),
        "The same if every step has another length": ratio("uneven", "bare"),
        "A year of hourly data over a tenth of it": ratio("year", "tenth"),
    }
    return markdown(
        [f"A power module of {row['unknowns']:,} unknowns", "Measured"], [*map(list, found.items())]
    )


def shapes(rows: list[dict]) -> str:
    def sink(text):
        return lambda row: text(row) if "sweep" in row else ""

    def beside(key: str, factor: str) -> str:
        return sink(lambda row: bold(row[key] / row[factor]))

    lines = {
        "Unknowns, modes": lambda row: f"{row['unknowns']:,}, {row['modes']}",
        "The shape is interpolated": lambda row: "yes" if row["interpolated"] else "no",
        "Largest error, and `atol`": lambda row: f"{row['error']:.2g} K, {row['atol']:.2g} K",
        "`Problem` and `reduce`": lambda row: duration(row["offline"]),
        "A sample in a sweep": sink(lambda row: duration(row["sweep"])),
        "The plain loop that meets `atol`": sink(
            lambda x: f"{duration(x['plain'])}, {x['steps']} steps"
        ),
        "That loop over a sample": beside("plain", "sweep"),
        "Training over that loop": beside("offline", "plain"),
        "A loop of 100 steps over a sample": beside("hundred", "sweep"),
        "Training over a loop of 100 steps": beside("offline", "hundred"),
        "Shape derivatives against differences of the full order": sink(
            lambda x: f"{100 * x['slopes']:.2g}%"
        ),
        "Against a finer mesh made at the shape, and a coarser one against that": sink(
            lambda row: f"{row['remeshed']:.2g} K, {row['discretisation']:.2g} K"
        ),
    }
    return by_problem(rows, lines)


def uncertainty(rows: list[dict]) -> str:
    lines = {
        "Unknowns, modes": lambda row: f"{row['unknowns']:,}, {row['modes']}",
        "`tol`": lambda row: short(row["tol"]),
        "Error: root mean square, and worst draw": lambda row: (
            f"{short(row['rms'])}, {short(row['worst'])}"
        ),
        "Error of the output's mean, standard deviation and 99% quantile": lambda row: ", ".join(
            f"{100 * each:.2g}%" for each in row["statistics"]
        ),
        "A sample in a sweep": lambda row: duration(row["sweep"]),
        "A plain solve, or the loop that meets `tol`": lambda row: (
            duration(row["plain"]) + f", {row['steps']} steps" * bool(row["steps"])
        ),
        "That over a sample": lambda row: bold(row["plain"] / row["sweep"]),
        "A loop of 100 steps over a sample": lambda row: (
            bold(row["hundred"] / row["sweep"]) if row["steps"] else ""
        ),
        "`Problem` and `reduce`": lambda row: duration(row["offline"]),
        "That over a plain solve or loop": lambda row: bold(row["offline"] / row["plain"]),
    }
    return by_problem(rows, lines)


def assemblies(rows: list[dict]) -> str:
    cells = {
        "Unknowns": ("unknowns", "{:,}".format),
        "Modes": ("modes", "{:,}".format),
        "`reduce`": ("offline", duration),
        "Worst error by `print(model)`": ("promised", "{:.2g} K".format),
        "Error under switching": ("switching", "{:.2g} K".format),
        "Error with one part at full power": ("alone", "{:.2g} K".format),
        "One solve, all outputs": ("online", duration),
        "The plain loop": ("plain", duration),
    }
    lines = {
        label: lambda row, key=key, text=text: text(row[key]) if key in row else ""
        for label, (key, text) in cells.items()
    }
    few, (middle, long, most) = rows[0], rows[-3:]
    ratios = {
        f"Training {most['name']} over training {few['name']}": most["offline"] / few["offline"],
        f"Training {most['name']} over one plain loop of {long['name']}": most["offline"]
        / long["plain"],
        f"A plain loop of {middle['name']}, in {middle['steps']} steps, over a solve": middle[
            "plain"
        ]
        / middle["online"],
        f"A solve of {most['name']} over one of {middle['name']}": most["online"]
        / middle["online"],
    }
    found = [[label, f"**{rounded(ratio)}**"] for label, ratio in ratios.items()]
    found.append([f"Peak memory with {most['name']}", f"{most['memory'] / 1e9:.1f} GB"])
    return f"{by_problem(rows, lines)}\n\n{markdown(['Comparison', 'Measured'], found)}"


def nonlinear_plate(rows: list[list]) -> str:
    header = ["Unknowns", "Modes, points", "Error", "Plain loop", "Alone", "In a sweep", "Training"]
    return markdown(header, rows)


def melting(rows: list[list]) -> str:
    return markdown(
        ["Unknowns, modes", "Errors", "`problem.solve`", "`model.solve`", "Training"], rows
    )


def nonlinear_peer(rows: list[list]) -> str:
    return markdown(["k = 1 + c u^2", "Modes", "Error", "A sample", "Times faster"], rows)


def tables(results: dict) -> dict[str, str]:
    """The tables that ``results`` suffice for, by the names of their places in the page."""
    found = {"machine": "\n\n".join(dict.fromkeys(f"{r['machine']}." for r in results.values()))}
    if rows := compared(results):
        for table in online, equal_error, offline, preparation, lapack, extras:
            found[table.__name__] = table(rows)
    own = parts, assemblies, module, shapes, uncertainty, euler, blocks, fields, million
    for table in (*own, nonlinear_plate, melting, nonlinear_peer):
        if table.__name__ in results:
            found[table.__name__] = table(results[table.__name__]["rows"])
    return found
