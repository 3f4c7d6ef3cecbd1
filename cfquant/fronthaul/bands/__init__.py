"""What the formats with real bytes share. To them, one subcarrier is a band too.

| module | holds |
|---|---|
| `problem` | their checked arguments |
| `bundles`, `ladder` | a band cut into bundles, and the choice of their size |
| `streams`, `kernel` | the precoders of all bundles as compiled code holds them, and that code |
| `shaped_model` | which branches are worth their bytes, and at what prices |
| `slopes`, `lifelines` | an objective over the whole band, and a branch for each user |
| `sharing` | how bytes are shared among the links |
"""
