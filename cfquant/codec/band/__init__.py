"""Precoders for the bundles of a band, rounded by the codec's search.

`receivers` is the users' side, which states a weighted least-squares problem for each bundle.
`streams` is the APs' side, and `descent` alternates between the two on any grid. `cfquant.oran`
brings one grid. The band codec brings the other: `model`, `writing` and `reading` are its format,
`moves` and `encoder` fill it, and `api` is what users call.
"""
