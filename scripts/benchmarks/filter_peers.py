"""FAISS and zvec, answering one query under a new filter. Making the filter is part of the call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import faiss
import numpy as np
from common import K
from shop import PRICES, VALUES, VERSION, Filter, Shop, label

from jlann.evaluation.bench.contenders import Knob, steps
from jlann.evaluation.bench.peers import Faiss, Zvec
from jlann.evaluation.bench.systems import SYSTEMS

Call = Callable[[int], np.ndarray]  # from a query's number to its hits
_FEW = 1 / 30  # a share of rows whose bits are sooner set than compared
_DEEPEST = 2000  # hits that are worth fetching, only to test them


class Selectors:
    """The rows that a filter allows, from sorted prices and a bitmap of each value, made ahead."""

    def __init__(self, shop: Shop) -> None:
        self.cents, self.by_price = shop.cents, shop.cents.argsort()
        self.starts = self.cents[self.by_price].searchsorted(np.arange(PRICES + 1, dtype=np.int32))
        self.members, self.bitmaps = {}, {}
        for field, column in shop.columns.items():
            has = np.zeros((VALUES, len(column)), bool)
            has[column.T, np.arange(len(column))] = True
            self.members[field] = [np.flatnonzero(mask) for mask in has]
            self.bitmaps[field] = np.packbits(has, axis=1, bitorder="little")

    def rows(self, filter_: Filter) -> np.ndarray:
        if not filter_.field:
            return self.by_price[self.starts[filter_.low] : self.starts[filter_.high]]
        if len(filter_.values) > 1:
            return np.flatnonzero(np.unpackbits(self.bitmap(filter_), bitorder="little").view(bool))
        rows = self.members[filter_.field][filter_.values[0]]
        cents = self.cents[rows]
        return rows[(cents >= filter_.low) & (cents < filter_.high)]

    def bitmap(self, filter_: Filter) -> np.ndarray:
        low, high, field, values, _ = filter_
        bits = np.bitwise_or.reduce(self.bitmaps[field][values]) if field else None
        if high - low == PRICES:
            return bits
        if high - low < _FEW * PRICES:
            mask = np.zeros(len(self.cents), bool)
            mask[self.by_price[self.starts[low] : self.starts[high]]] = True
        else:
            mask = (self.cents >= low) & (self.cents < high) if low else self.cents < high
        priced = np.packbits(mask, bitorder="little")
        return priced & bits if field else priced


class FilteredFaiss:
    """With the graph over bytes that `jlann bench` builds, which needs no re-ranking here."""

    def __init__(self, shop: Shop, ivf: str) -> None:
        self.shop, self.selectors = shop, Selectors(shop)
        self.ivf = Faiss(ivf, shop.corpus, 1)
        self.hnsw = SYSTEMS["hnsw"].variants(shop.corpus, 1)[-1]
        self.builds = {peer.name: shop.builder.build(peer) for peer in (self.ivf, self.hnsw)}
        self.flat = faiss.downcast_index(self.ivf.index.refine_index)
        self.graph = getattr(self.hnsw.index, "base_index", self.hnsw.index)
        self.queries = self.ivf.prepare(shop.corpus.queries)[:, None]

    def _probing(self, factor: int, cells: int) -> tuple[Any, Any]:
        """Search parameters, and the part of them that takes a selector."""
        inner = faiss.SearchParametersIVF(nprobe=cells)
        if "_HNSW" in self.ivf.name:
            finding = faiss.SearchParametersHNSW(efSearch=max(2 * cells, 32))
            inner = faiss.SearchParametersIVF(nprobe=cells, quantizer_params=finding)
        return faiss.IndexRefineSearchParameters(k_factor=factor, base_index_params=inner), inner

    def _walking(self, width: int) -> tuple[Any, Any]:
        return (faiss.SearchParametersHNSW(efSearch=width),) * 2

    def systems(self, filters: list[Filter], share: float) -> dict[str, list[Knob]]:
        def selecting(index: Any, make: Any, value: int) -> Call:
            outer, inner = make(value)

            def call(at: int) -> np.ndarray:
                inner.sel = _kept = faiss.IDSelectorBitmap(self.selectors.bitmap(filters[at]))
                return index.search(self.queries[at], K, params=outer)[1][0]

            return call

        def listed(at: int) -> np.ndarray:
            rows = faiss.IDSelectorArray(self.selectors.rows(filters[at]))
            return self.flat.search(self.queries[at], K, params=faiss.SearchParameters(sel=rows))[
                1
            ][0]

        def testing(index: Any, make: Any, value: int) -> Call:
            outer, _ = make(value)

            def call(at: int) -> np.ndarray:
                hits = index.search(self.queries[at], depth, params=outer)[1][0]
                return hits[(hits >= 0) & self.shop.allows(filters[at], hits)][:K]

            return call

        probes = steps(1, faiss.extract_index_ivf(self.ivf.index).nlist, 2**0.5)
        widths = steps(K, 8192, 2**0.5)
        depth = int((K + 2.5 * (K * (1 - share)) ** 0.5) / share) + 1  # nearly always holds K

        def ways(how: Any, factors: tuple[int, ...]) -> list[Knob]:
            probing = [(f"k_factor={f} nprobe={{}}", partial(self._probing, f)) for f in factors]
            return [
                *(
                    Knob(name, probes, partial(how, self.ivf.index, make), True)
                    for name, make in probing
                ),
                Knob("efSearch={}", widths, partial(how, self.graph, self._walking)),
            ]

        *ivf, hnsw = ways(selecting, (10, 4))
        return {
            "IVF": ivf,
            "Flat": [Knob("a list of rows", [0], lambda _: listed)],
            "tested": ways(testing, (2, 5)) if depth <= _DEEPEST else [],
            "HNSW": [hnsw],
        }


class FilteredZvec(Zvec):
    """With an inverted index of each field."""

    def __init__(self, shop: Shop, links: int, effort: int) -> None:
        super().__init__(links, effort, shop.corpus, 1)
        self.shop, self.name = shop, f"{self.name},fields={VERSION}"

    def fields(self) -> list[Any]:
        zvec, kinds, fields = self.zvec, self.zvec.DataType, self.shop.metadata()
        self.columns = {name: fields[name] for name in ("price", *self.shop.columns)}
        types = {"price": kinds.DOUBLE, "tags": kinds.ARRAY_STRING}
        return [
            zvec.FieldSchema(
                name,
                types.get(name, kinds.STRING),
                index_param=zvec.InvertIndexParam(name == "price"),
            )
            for name in self.columns
        ]

    def values(self, row: int) -> dict[str, Any]:
        return {name: column[row] for name, column in self.columns.items()}

    def systems(self, filters: list[Filter], share: float) -> dict[str, list[Knob]]:
        texts, queries = [*map(_sql, filters)], self.prepare(self.corpus.queries)

        def tune(refine: bool, width: int) -> Call:
            param = self.zvec.HnswQueryParam(ef=width, is_using_refiner=refine)
            search, ask = self.index.query_internal_ids, partial(self.zvec.Query, "v", param=param)
            return lambda at: search(ask(vector=queries[at]), topk=K, filter=texts[at])

        widths = steps(K, 2048, 2**0.5)
        return {
            "zvec": [
                Knob(f"ef={{}} refine={r}", widths, partial(tune, r), True) for r in (False, True)
            ]
        }


def _sql(filter_: Filter) -> str:
    low, high, field, values, _ = filter_
    tests = [f"price >= {(low - 0.5) / 100}"] * bool(low)
    tests += [f"price < {(high - 0.5) / 100}"] * (high < PRICES)
    if field:
        labels = ", ".join(repr(label(field, value)) for value in values)
        tests.append(f"{field} {'CONTAIN_ANY' if field == 'tags' else 'IN'} ({labels})")
    return " AND ".join(tests)
