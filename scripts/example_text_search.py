"""Look up WordNet's definitions by meaning. Needs the `corpora` extra.

Give a sentence as arguments, or type one a line. The first run downloads a small sentence model
and embeds the definitions, which takes minutes; later runs find the vectors in the cache.
"""

import sys

import click
import numpy as np

import jlann
from jlann.evaluation.corpora import embed_sentences, gloss_texts, hold_out, load_corpus


def index_glosses(count: int) -> jlann.Index:
    """An index of every definition, with its place in `gloss_texts` as its id."""
    corpus = load_corpus("glosses")
    # The cache holds the benchmark's queries apart from its vectors; here all are wanted.
    places = np.concatenate(hold_out(np.arange(count)))
    index = jlann.Index("cosine")
    index.add(np.concatenate([corpus.vectors, corpus.queries]), ids=places)
    return index


@click.command(help=__doc__)
@click.argument("words", nargs=-1)
def main(words: tuple[str, ...]) -> None:
    texts = gloss_texts()
    click.echo(f"Indexing {len(texts):,} definitions...", err=True)
    index = index_glosses(len(texts))
    if not words:
        click.echo("Type a sentence and press Enter. Ctrl-D ends.", err=True)
    for sentence in [" ".join(words)] if words else sys.stdin:
        if sentence.strip():
            for place, distance in zip(*index.search(embed_sentences([sentence])[0], k=5)):
                click.echo(f"{1 - distance:.2f}  {texts[place]}")
            click.echo()


if __name__ == "__main__":
    main()
