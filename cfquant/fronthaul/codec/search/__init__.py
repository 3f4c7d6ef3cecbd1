"""The compiled search of both codecs, on the systems of `bands.kernel`. Read `sweeps` first.

| module | holds |
|---|---|
| `beam` | the rounding of one stream |
| `contents` | the packets' classes and exact lengths |
| `moves` | one stream on trial, and the verdict on it |
| `sweeps` | the entry, and the price of a nat |
"""
