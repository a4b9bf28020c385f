"""`jlann bench`: recall against speed, beside other libraries."""

import json
from pathlib import Path
from typing import Any

import click

from jlann.cli.common import Reader, note, print_table, progress_bars, reader_options
from jlann.cli.store import check_kind, force_option
from jlann.errors import require

_USUAL = ("jlann", "textbook", "flat", "projected-flat", "hnsw", "ivf")
_IF_INSTALLED = {"symphonyqg": "rabitqlib", "lorann": "lorann", "zvec": "zvec", "scann": "scann"}
_HEADERS = (
    *("system", "single q/s", "jlann is", "batch q/s", "jlann is", "median µs", "p99 µs"),
    *("build s", "bytes", "best single setting"),
)


def _system_names(listed: str | None) -> list[str]:
    from importlib.util import find_spec

    if listed is None:
        return [*_USUAL, *(name for name, module in _IF_INSTALLED.items() if find_spec(module))]
    names, known = [name.strip() for name in listed.split(",")], [*_USUAL, *_IF_INSTALLED]
    for name in names:
        if name not in known:
            raise ValueError(f"unknown system {name!r}; choose from {', '.join(known)}")
    return names


def _cells(single: dict[str, Any], batch: dict[str, Any]) -> list[str]:
    cells = []
    for row in (single, batch):
        ratio = row["jlann_ratio"]
        cells += [f"{row['queries_per_second']:,.0f}", "–" if ratio is None else f"{ratio:.2f}×"]
    build = single["build"]
    return [
        *cells,
        *(f"{1e6 * single[name]:,.0f}" for name in ("median_seconds", "p99_seconds")),
        f"{build['seconds']:.1f}{'*' if build['reused'] else ''}",
        f"{build['bytes_per_vector']:,.0f}",
        f"{single['variant']} {single['setting']}".removeprefix("defaults "),
    ]


def print_result(result: dict[str, Any]) -> None:
    from jlann.evaluation.bench.systems import SYSTEMS

    corpus, machine = result["corpus"], result["machine"]
    best = {(row["k"], row["recall"], row["system"], row["mode"]): row for row in result["best"]}
    for k in result["k"]:
        for recall in result["recalls"]:
            rows = []
            for system in result["systems"]:
                single, batch = (best.get((k, recall, system, m)) for m in ("single", "batch"))
                cells = _cells(single, batch) if single and batch else [*"–" * 8, "not reached"]
                rows.append([SYSTEMS[system].title, *cells])
            size = f"{corpus['rows']:,} × {corpus['dim']:,}, {corpus['metric']}"
            print_table(_HEADERS, rows, title=f"{corpus['name']} ({size}) at recall@{k} = {recall}")
            click.echo()
    click.echo("Speeds are interpolated to that recall. Bytes are a vector's, beyond its original.")
    if any(build["reused"] for build in result["builds"]):
        click.echo("* Taken from the cache, with the time recorded when it was built.")
    faiss = f", FAISS on {machine['faiss_instructions']}" if machine["faiss_instructions"] else ""
    click.echo(
        f"{machine['processor']}, threads={result['threads']}, "
        f"Numba on {machine['numba_cpu']}{faiss}."
    )


@click.command()
@click.argument("source", metavar="VECTORS_OR_CORPUS")
@click.option("--queries", metavar="FILE", help="Queries.  [default: held out of the vectors]")
@click.option(
    "--metric", type=click.Choice(["l2", "cosine", "ip"]), help="[default: the corpus's, or l2]"
)
@click.option(
    "-k",
    "ks",
    type=click.IntRange(1),
    multiple=True,
    default=[10],
    help="Neighbours to find; repeat it for several.  [default: 10]",
)
@click.option(
    "--systems",
    metavar="A,B",
    help=f"Some of {', '.join([*_USUAL, *_IF_INSTALLED])}.  [default: all that are installed]",
)
@click.option(
    "--variants",
    metavar="PATTERN",
    multiple=True,
    help="Build only the peers' set-ups whose names match, such as '*degree=32'; repeat it.",
)
@click.option("--threads", type=click.IntRange(1), default=1, show_default=True, help="For all.")
@click.option("--rows", type=click.IntRange(1), help="Use only the first so many vectors.")
@click.option(
    "--seconds",
    type=click.FloatRange(0, 3600, min_open=True),
    default=2.0,
    show_default=True,
    help="Time for one measurement; a slower one uses fewer queries.",
)
@click.option(
    "--cache",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep other libraries' indexes in this folder, and reuse them.",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="out",
    show_default=True,
    help="Folder for bench-NAME.json and bench-NAME.png.",
)
@force_option
@reader_options
def bench(
    source: str,
    queries: str | None,
    metric: str | None,
    ks: tuple[int, ...],
    systems: str | None,
    variants: tuple[str, ...],
    threads: int,
    rows: int | None,
    seconds: float,
    cache: Path | None,
    output: Path,
    read: Reader,
) -> None:
    """Measure speed at equal recall, beside FAISS and other libraries.

    Takes a file of vectors, an ann-benchmarks HDF5 file, or a corpus by name: fashion, glosses,
    headwords, tokens, neurons, passages, sift or patches.
    """
    from scipy.sparse import issparse

    from jlann.evaluation.bench.builds import Builder
    from jlann.evaluation.bench.contest import run_bench
    from jlann.evaluation.bench.plot import MODE_TITLES, plot_panels
    from jlann.evaluation.bench.systems import SYSTEMS, named
    from jlann.evaluation.sources import open_corpus
    from jlann.storage.atomic import replacing

    names, ks = _system_names(systems), tuple(sorted(set(ks)))
    require("matplotlib", "bench")  # now, and not after minutes of measuring
    with progress_bars():
        corpus = open_corpus(source, queries=queries, metric=metric, rows=rows, read=read)
        if issparse(corpus.vectors) or issparse(corpus.queries):
            raise ValueError("the libraries that bench compares take only dense vectors")
        entrants = {}
        for name in names:
            if suited := named(SYSTEMS[name].variants(corpus, threads), variants):
                entrants[name] = suited
            else:
                why = (
                    "no set-up is so named" if variants else "it does not suit this size or metric"
                )
                note(f"Leaving out {SYSTEMS[name].title}: {why}.")
        if not entrants:
            raise ValueError("no system is left to measure")
        data, picture = (output / f"bench-{corpus.name}.{suffix}" for suffix in ("json", "png"))
        check_kind(data, "a result of bench", b'{\n "corpus"')
        check_kind(picture, "a picture", b"PNG")
        output.mkdir(parents=True, exist_ok=True)
        result = run_bench(Builder(corpus, cache), entrants, ks, seconds)
    with replacing(data) as file:
        file.write(json.dumps(result, indent=1).encode())
    print_result(result)
    plot_panels([[(result, k, mode) for mode in MODE_TITLES] for k in ks], picture)
    note(f"Wrote {data} and {picture}.")
