"""The shaped model in whole-batch operators, with no wait for the host. Read `loop` first."""
