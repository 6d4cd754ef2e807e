"""The daemon: wiring, intake, schedule and health."""
