"""A seeded fault harness around real daemons, brokers and databases."""
