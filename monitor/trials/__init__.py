"""Seeded runs of the whole system: the demo, the fault harness and the benchmark."""
