"""Precoders for the bundles of a band, rounded by the codec's search.

| module | holds |
|---|---|
| `bundles`, `ladder` | a band cut into bundles, and the choice of their size |
| `receivers`, `objectives` | the users' side, which states a weighted least-squares problem |
| `streams`, `factored` | the APs' side, and the search on its Cholesky factor |
| `descent` | both in turn, on any grid; `cfquant.oran` brings one of its own |
| `packets`, `writing` | the band codec's format |
| `encoder`, `allocation`, `moves` | what fills it |
| `api`, `jobs` | what users call |
"""
