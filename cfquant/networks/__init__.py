"""The learned methods: `Unrolled`, `GraphNetwork`, and their weight files.

A new head is a module on `cfquant.steps`, and belongs here. The released generations' heads are
described in `generations`, and their arithmetic lies in the back ends.
"""
