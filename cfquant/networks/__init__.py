"""The learned methods: `Unrolled` and its heads, `GraphNetwork`, and their weight files."""
