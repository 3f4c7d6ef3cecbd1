"""The encoder for one subcarrier. Read `encoder` first.

It is the one place that rounds without the solver. At about one bit a number, its own search gains
2.5 to 5% over the band codec's encoder on the solver, and takes less time.

| module | holds |
|---|---|
| `search` | the rounding of one stream |
| `downlink`, `weighting` | what users receive, and WMMSE's weights |
| `contents`, `sharing` | the packets' contents and lengths, and how the bytes are shared |
| `encoder`, `settling`, `moves` | the passes |
| `short_packets` | packets of a byte or two, for the smallest blocks |
"""
