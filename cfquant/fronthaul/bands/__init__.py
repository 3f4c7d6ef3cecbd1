"""What the formats with real bytes share. To them, one subcarrier is a band too.

| module | holds |
|---|---|
| `problem` | their checked arguments |
| `bundles`, `ladder` | a band cut into bundles, and the choice of their size |
| `fitting`, `slopes` | the solver's descent on all bundles, for an objective over the whole band |
| `sharing` | how bytes are shared among the links |
"""
