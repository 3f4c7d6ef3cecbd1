"""Independent implementations and generated files, which the tests use too."""
