"""An index in shards, which Dask workers build and search. Only `ShardedIndex` is public."""

from jlann.integrations.dask.sharded_index import ShardedIndex

__all__ = ["ShardedIndex"]
