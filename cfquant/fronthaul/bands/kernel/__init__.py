"""Compiled code that works on one stream of one bundle at a time.

| module | holds |
|---|---|
| `workspace` | its arrays and tables |
| `downlink`, `weighting` | what users receive, and the prices of interference and power |
| `systems` | a stream's least-squares problem, factorized |
| `model_round` | a round of the shaped model. The codec's `search` rounds on the same systems. |
"""
